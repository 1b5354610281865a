
/*
 * FMI 2.0, for model exchange and for co-simulation. The outputs follow the inputs at once, and time
 * plays no part. The standard's types are spelt out, so that this file needs none of its headers.
 */

#include <stdlib.h>
#include <string.h>

#if defined FMI2_FUNCTION_PREFIX
#define TG_PASTE(a, b) a##b
#define TG_PREFIXED(a, b) TG_PASTE(a, b)
#define FMI(type, name) type TG_PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)
#elif defined _WIN32
#define FMI(type, name) __declspec(dllexport) type fmi2##name
#else
#define FMI(type, name) __attribute__((visibility("default"))) type fmi2##name
#endif

#if defined __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

enum { TG_OK = 0, TG_DISCARD = 2, TG_ERROR = 3, TG_REALS = TG_INPUTS + 2 * TG_OUTPUTS };

typedef struct {
    int flags[5];
    double time;
} Events;

/* The real variables are the inputs, the means and the standard deviations, in that order. */
typedef struct {
    double reals[TG_REALS], jacobian[TG_OUTPUTS * TG_INPUTS];
    int outside, is_stale;
} Unit;

static const double tg_start[] = {$start};

static void tg_refresh(Unit *unit)
{
    double *means = unit->reals + TG_INPUTS;
    if (unit->is_stale) unit->outside = ${name}(unit->reals, means, means + TG_OUTPUTS);
    unit->is_stale = 0;
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(int, Reset)(Unit *unit)
{
    memcpy(unit->reals, tg_start, sizeof tg_start);
    unit->is_stale = 1;
    return TG_OK;
}

FMI(Unit *, Instantiate)(const char *instance, int type, const char *guid, const char *resources,
                         const void *callbacks, int visible, int logging)
{
    Unit *unit = guid && !strcmp(guid, "$guid") ? (Unit *)calloc(1, sizeof(Unit)) : NULL;
    if (unit) {
        memcpy(unit->reals, tg_start, sizeof tg_start);
        unit->is_stale = 1;
    }
    return unit;
}

FMI(void, FreeInstance)(Unit *unit) { free(unit); }

FMI(int, SetReal)(Unit *unit, const unsigned references[], size_t n, const double values[])
{
    for (size_t k = 0; k < n; k++) {
        if (references[k] >= TG_INPUTS) return TG_ERROR;
        unit->reals[references[k]] = values[k];
        unit->is_stale = 1;
    }
    return TG_OK;
}

FMI(int, GetReal)(Unit *unit, const unsigned references[], size_t n, double values[])
{
    tg_refresh(unit);
    for (size_t k = 0; k < n; k++) {
        if (references[k] >= TG_REALS) return TG_ERROR;
        values[k] = unit->reals[references[k]];
    }
    return TG_OK;
}

FMI(int, GetBoolean)(Unit *unit, const unsigned references[], size_t n, int values[])
{
    tg_refresh(unit);
    for (size_t k = 0; k < n; k++) {
        if (references[k] != TG_REALS) return TG_ERROR;
        values[k] = unit->outside;
    }
    return TG_OK;
}

/* The means have their exact slopes, and the standard deviations a central difference. */
FMI(int, GetDirectionalDerivative)(Unit *unit, const unsigned unknown[], size_t m,
                                   const unsigned known[], size_t n, const double along[],
                                   double slopes[])
{
    double x[TG_INPUTS], mean[TG_OUTPUTS], above[TG_OUTPUTS], below[TG_OUTPUTS];
    int has_sd = 0;
    for (size_t j = 0; j < m; j++) {
        if (unknown[j] < TG_INPUTS || unknown[j] >= TG_REALS) return TG_ERROR;
        has_sd |= unknown[j] >= TG_INPUTS + TG_OUTPUTS;
        slopes[j] = 0;
    }
    ${name}_jacobian(unit->reals, mean, unit->jacobian);
    for (size_t k = 0; k < n; k++) {
        const unsigned i = known[k];
        double step;
        if (i >= TG_INPUTS) return TG_ERROR;
        step = 1e-7 * (tg_lower[i] > 0 ? fmin(tg_upper[i] - tg_lower[i], unit->reals[i])
                                       : tg_upper[i] - tg_lower[i]);
        if (has_sd) {
            memcpy(x, unit->reals, sizeof x);
            x[i] += step;
            ${name}(x, mean, above);
            x[i] -= 2 * step;
            ${name}(x, mean, below);
        }
        for (size_t j = 0; j < m; j++) {
            const unsigned row = (unknown[j] - TG_INPUTS) % TG_OUTPUTS;
            if (unknown[j] < TG_INPUTS + TG_OUTPUTS)
                slopes[j] += along[k] * unit->jacobian[row * TG_INPUTS + i];
            else if (isfinite(above[row] - below[row])) /* A choice has no slope. */
                slopes[j] += along[k] * (above[row] - below[row]) / (2 * step);
        }
    }
    return TG_OK;
}

FMI(int, NewDiscreteStates)(Unit *unit, Events *events)
{
    memset(events, 0, sizeof *events);
    return TG_OK;
}

FMI(int, CompletedIntegratorStep)(Unit *unit, int is_final, int *has_event, int *must_stop)
{
    *has_event = *must_stop = 0;
    return TG_OK;
}

/* With no state, these have nothing to do. */
#define NOTHING(name, ...) FMI(int, name)(__VA_ARGS__) { return TG_OK; }
NOTHING(SetDebugLogging, Unit *unit, int on, size_t n, const char *const categories[])
NOTHING(SetupExperiment, Unit *unit, int a, double tolerance, double start, int b, double stop)
NOTHING(EnterInitializationMode, Unit *unit)
NOTHING(ExitInitializationMode, Unit *unit)
NOTHING(Terminate, Unit *unit)
NOTHING(EnterEventMode, Unit *unit)
NOTHING(EnterContinuousTimeMode, Unit *unit)
NOTHING(SetTime, Unit *unit, double now)
NOTHING(DoStep, Unit *unit, double now, double step, int is_final)

/* It has none of these kinds of variable. */
#define NONE(name, ...) FMI(int, name)(__VA_ARGS__) { return n ? TG_ERROR : TG_OK; }
NONE(GetInteger, Unit *unit, const unsigned references[], size_t n, int values[])
NONE(SetInteger, Unit *unit, const unsigned references[], size_t n, const int values[])
NONE(SetBoolean, Unit *unit, const unsigned references[], size_t n, const int values[])
NONE(GetString, Unit *unit, const unsigned references[], size_t n, const char *values[])
NONE(SetString, Unit *unit, const unsigned references[], size_t n, const char *const values[])
NONE(SetContinuousStates, Unit *unit, const double values[], size_t n)
NONE(GetContinuousStates, Unit *unit, double values[], size_t n)
NONE(GetNominalsOfContinuousStates, Unit *unit, double values[], size_t n)
NONE(GetDerivatives, Unit *unit, double values[], size_t n)
NONE(GetEventIndicators, Unit *unit, double values[], size_t n)

/* Its description does not offer these. */
#define REFUSED(name, status, ...) FMI(int, name)(__VA_ARGS__) { return status; }
REFUSED(GetFMUstate, TG_ERROR, Unit *unit, void **state)
REFUSED(SetFMUstate, TG_ERROR, Unit *unit, void *state)
REFUSED(FreeFMUstate, TG_ERROR, Unit *unit, void **state)
REFUSED(SerializedFMUstateSize, TG_ERROR, Unit *unit, void *state, size_t *size)
REFUSED(SerializeFMUstate, TG_ERROR, Unit *unit, void *state, char bytes[], size_t size)
REFUSED(DeSerializeFMUstate, TG_ERROR, Unit *unit, const char bytes[], size_t size, void **state)
REFUSED(SetRealInputDerivatives, TG_ERROR, Unit *unit, const unsigned references[], size_t n,
        const int orders[], const double values[])
REFUSED(GetRealOutputDerivatives, TG_ERROR, Unit *unit, const unsigned references[], size_t n,
        const int orders[], double values[])
REFUSED(CancelStep, TG_ERROR, Unit *unit)
REFUSED(GetStatus, TG_DISCARD, Unit *unit, int kind, int *value)
REFUSED(GetRealStatus, TG_DISCARD, Unit *unit, int kind, double *value)
REFUSED(GetIntegerStatus, TG_DISCARD, Unit *unit, int kind, int *value)
REFUSED(GetBooleanStatus, TG_DISCARD, Unit *unit, int kind, int *value)
REFUSED(GetStringStatus, TG_DISCARD, Unit *unit, int kind, const char **value)
