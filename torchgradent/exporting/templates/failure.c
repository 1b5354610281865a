
enum { TG_FAILURE_WIDTH = $failure_width };

/* Maps features to the probability of a failed run. A point outside the box is moved to its edge. */
static double tg_failure(const double u[])
{
    double inside[TG_FEATURES], z[2 * TG_FAILURE_WIDTH], h[TG_FAILURE_WIDTH], log_odds;
    for (int k = 0; k < TG_FEATURES; k++) inside[k] = fmin(fmax(u[k], -1.0), 1.0);
    tg_layer(TG_FEATURES, TG_FAILURE_WIDTH, tg_failure_0, inside, z, h);
    tg_layer(TG_FAILURE_WIDTH, TG_FAILURE_WIDTH, tg_failure_1, h, z, h);
    tg_layer(TG_FAILURE_WIDTH, TG_FAILURE_WIDTH, tg_failure_2, h, z, h);
    tg_affine(TG_FAILURE_WIDTH, 1, tg_failure_3, 1.0, h, &log_odds);
    return (1 + tanh(log_odds / 2)) / 2; /* This form of the logistic function cannot overflow. */
}

static double tg_prob_failure(const double x[])
{
    double u[TG_FEATURES];
    return tg_features(x, u) == TG_INVALID ? NAN : tg_failure(u);
}
