enum {
    TG_INPUTS = $inputs,
    TG_OUTPUTS = $outputs,
    TG_FEATURES = $features,
    TG_WIDTH = $width,
    TG_VARIANCE_WIDTH = $variance_width
};
enum { TG_PLAIN, TG_LOG, TG_LEVEL, TG_ASINH };
enum { TG_INSIDE, TG_OUTSIDE, TG_INVALID };

$data

/* Maps the box to [-1, 1], with a feature for each level of a choice. */
static inline int tg_features(const double x[], double u[])
{
    int is_valid[TG_INPUTS] = {0};
    int place = TG_INSIDE;
    for (int k = 0; k < TG_FEATURES; k++) {
        double value = x[tg_source[k]];
        if (tg_kind[k] == TG_LOG) value = value > 0 ? log(value) : NAN;
        if (tg_kind[k] == TG_ASINH) value = asinh((value - tg_x_centre[k]) / tg_x_scale[k]);
        if (tg_kind[k] == TG_LEVEL) value = value == tg_codes[k];
        if (tg_kind[k] == TG_LEVEL ? value > 0 : isfinite(value)) is_valid[tg_source[k]] = 1;
        u[k] = tg_rate[k] * (value - tg_origin[k]);
    }
    for (int i = 0; i < TG_INPUTS; i++) {
        if (!is_valid[i]) return TG_INVALID;
        if (x[i] < tg_lower[i] || x[i] > tg_upper[i]) place = TG_OUTSIDE;
    }
    return place;
}

/* The slope of feature k along its input, which is x. */
static inline double tg_feature_slope(int k, double x)
{
    if (tg_kind[k] == TG_ASINH) return tg_rate[k] / hypot(x - tg_x_centre[k], tg_x_scale[k]);
    return tg_kind[k] == TG_LOG ? tg_rate[k] / x : tg_rate[k];
}

/* The slope of output j, which is y, along the network's own value for it. */
static inline double tg_output_slope(int j, double y)
{
    if (tg_y_scale[j] > 0) return tg_scale[j] * hypot(1, (y - tg_y_centre[j]) / tg_y_scale[j]);
    return tg_is_log[j] ? tg_scale[j] * y : tg_scale[j];
}

/* The weights have a row of k values for each of the n inputs, and then a row for the bias. */
static inline void tg_affine(int n, int k, const double weights[], double bias, const double in[],
                             double out[])
{
    for (int j = 0; j < k; j++) out[j] = bias * weights[n * k + j];
    for (int i = 0; i < n; i++)
        for (int j = 0; j < k; j++) out[j] += in[i] * weights[i * k + j];
}

/* Each of k units is a value, in the first half of z, times a switch, in the second. */
static inline void tg_layer(int n, int k, const double weights[], const double in[], double z[],
                            double h[])
{
    tg_affine(n, 2 * k, weights, 1.0, in, z);
    for (int j = 0; j < k; j++) h[j] = z[j] * (1 + z[k + j] / (1 + fabs(z[k + j])));
}

/* Carries the change dz in a layer's z through to its units. */
static inline void tg_change(const double z[], const double dz[], double dh[])
{
    for (int j = 0; j < TG_WIDTH; j++) {
        const double s = 1 / (1 + fabs(z[TG_WIDTH + j]));
        dh[j] = dz[j] * (1 + z[TG_WIDTH + j] * s) + z[j] * s * s * dz[TG_WIDTH + j];
    }
}

static inline void tg_means(const double u[], double z[][2 * TG_WIDTH], double h[], double mean[])
{
    tg_layer(TG_FEATURES, TG_WIDTH, tg_mean_0, u, z[0], h);
    tg_layer(TG_WIDTH, TG_WIDTH, tg_mean_1, h, z[1], h);
    tg_layer(TG_WIDTH, TG_WIDTH, tg_mean_2, h, z[2], h);
    tg_affine(TG_WIDTH, TG_OUTPUTS, tg_mean_3, 1.0, h, mean);
    for (int j = 0; j < TG_OUTPUTS; j++) {
        mean[j] = tg_centre[j] + tg_scale[j] * mean[j];
        if (tg_is_log[j]) mean[j] = exp(mean[j]);
        if (tg_y_scale[j] > 0)
            mean[j] = tg_y_centre[j] + tg_y_scale[j] * sinh((mean[j] - tg_y_centre[j]) / tg_y_scale[j]);
    }
}

/* From the last hidden layer behind the means, followed by the features. */
static void tg_deviations(const double hu[], const double mean[], double sd[])
{
    double z[2 * TG_VARIANCE_WIDTH], g[TG_VARIANCE_WIDTH], beyond = 0;
    for (int k = 0; k < TG_FEATURES; k++) {
        const double excess = fabs(hu[TG_WIDTH + k]) - 1;
        if (excess > 0) beyond += excess * excess;
    }
    tg_layer(TG_WIDTH + TG_FEATURES, TG_VARIANCE_WIDTH, tg_variance_0, hu, z, g);
    tg_layer(TG_VARIANCE_WIDTH, TG_VARIANCE_WIDTH, tg_variance_1, g, z, g);
    tg_affine(TG_VARIANCE_WIDTH, TG_OUTPUTS, tg_variance_2, 1.0, g, sd);
    for (int j = 0; j < TG_OUTPUTS; j++) {
        const double variance = exp(sd[j] > $ceiling ? $ceiling : sd[j]) + beyond;
        sd[j] = tg_output_slope(j, mean[j]) * sqrt(variance);
    }
}

static int tg_no_answer(double mean[], int count, double others[])
{
    for (int j = 0; j < TG_OUTPUTS; j++) mean[j] = NAN;
    for (int j = 0; others && j < count; j++) others[j] = NAN;
    return 1;
}

static int tg_predict(const double x[], double mean[], double sd[])
{
    double z[3][2 * TG_WIDTH], hu[TG_WIDTH + TG_FEATURES];
    const int place = tg_features(x, hu + TG_WIDTH);
    if (place == TG_INVALID) return tg_no_answer(mean, TG_OUTPUTS, sd);
    tg_means(hu + TG_WIDTH, z, hu, mean);
    if (sd) tg_deviations(hu, mean, sd);
    return place;
}

static int tg_jacobian(const double x[], double mean[], double jacobian[])
{
    double z[3][2 * TG_WIDTH], u[TG_FEATURES], h[TG_WIDTH], dz[2 * TG_WIDTH], slope[TG_OUTPUTS];
    const int place = tg_features(x, u);
    if (place == TG_INVALID) return tg_no_answer(mean, TG_OUTPUTS * TG_INPUTS, jacobian);
    tg_means(u, z, h, mean);
    for (int k = 0; k < TG_FEATURES; k++) {
        const int i = tg_source[k];
        const double rate = tg_feature_slope(k, x[i]);
        for (int j = 0; j < TG_OUTPUTS; j++) jacobian[j * TG_INPUTS + i] = 0;
        if (tg_kind[k] == TG_LEVEL) continue;
        tg_change(z[0], tg_mean_0 + k * 2 * TG_WIDTH, h);
        tg_affine(TG_WIDTH, 2 * TG_WIDTH, tg_mean_1, 0.0, h, dz);
        tg_change(z[1], dz, h);
        tg_affine(TG_WIDTH, 2 * TG_WIDTH, tg_mean_2, 0.0, h, dz);
        tg_change(z[2], dz, h);
        tg_affine(TG_WIDTH, TG_OUTPUTS, tg_mean_3, 0.0, h, slope);
        for (int j = 0; j < TG_OUTPUTS; j++)
            jacobian[j * TG_INPUTS + i] = rate * tg_output_slope(j, mean[j]) * slope[j];
    }
    return place;
}
$failure