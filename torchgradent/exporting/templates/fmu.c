/*
$head
 *
 * This is an FMU of FMI 2.0, for model exchange and for co-simulation. The outputs follow the inputs
 * at once, and time plays no part. It compiles as C99 or as C++.
 *
 * With the standard's headers on the include path, its functions are named ${name}_fmi2GetReal
 * and so on, as section 2.1.1 says. FMI2_FUNCTION_PREFIX chooses another prefix, and for a shared
 * library, FMI2_OVERRIDE_FUNCTION_PREFIX removes it. Without those headers, they have a prefix only
 * if FMI2_FUNCTION_PREFIX is given.
 */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#if !defined TG_NO_FMI_HEADERS && defined __has_include
#if !__has_include("fmi2Functions.h")
#define TG_NO_FMI_HEADERS
#endif
#endif

#if defined FMI2_OVERRIDE_FUNCTION_PREFIX
#undef FMI2_FUNCTION_PREFIX /* Headers from before FMI 2.0.4 know nothing of the override. */
#elif !defined FMI2_FUNCTION_PREFIX && !defined TG_NO_FMI_HEADERS
#define FMI2_FUNCTION_PREFIX ${name}_
#endif

#if !defined TG_NO_FMI_HEADERS
#include "fmi2Functions.h"
#define FMI(type, name) type fmi2##name
#elif defined FMI2_FUNCTION_PREFIX
#define TG_PASTE(a, b) a##b
#define TG_PREFIXED(a, b) TG_PASTE(a, b)
#define FMI(type, name) type TG_PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)
#elif defined _WIN32 || defined __CYGWIN__
#define FMI(type, name) __declspec(dllexport) type fmi2##name
#else
#define FMI(type, name) __attribute__((visibility("default"))) type fmi2##name
#endif

#if defined __GNUC__
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#ifdef __cplusplus
extern "C" {
#endif

#if defined TG_NO_FMI_HEADERS
/* These have the layout of the standard's types, as far as this file uses them. */
typedef int fmi2Type, fmi2StatusKind;
typedef enum { fmi2OK = 0, fmi2Discard = 2, fmi2Error = 3 } fmi2Status;
typedef void (*fmi2CallbackLogger)(void *, const char *, fmi2Status, const char *, const char *, ...);
typedef struct {
    fmi2CallbackLogger logger;
    void (*unused[3])(void);
    void *componentEnvironment;
} fmi2CallbackFunctions;
typedef struct {
    int flags[5];
    double time;
} fmi2EventInfo;
#endif

$network
#define TG_HAS_FAILURES $has_failures

/* The value references. The inputs come first, and all but TG_FLAG are of real variables. */
enum {
    TG_MEANS = TG_INPUTS,
    TG_SDS = TG_MEANS + TG_OUTPUTS,
    TG_FLAG = TG_SDS + TG_OUTPUTS,
    TG_PROB_FAILURE,
    TG_VARIABLES
};

typedef struct {
    double reals[TG_VARIABLES], jacobian[TG_OUTPUTS * TG_INPUTS];
    int outside, is_stale;
    /* Between two events of model exchange, the flag holds the value that it had at the first. */
    int is_between_events, held_outside;
    int is_logging;
    fmi2CallbackLogger logger;
    void *environment;
    char *name;
} Unit;

static const double tg_start[] = {$start};

/* Logs why a call fails, and returns its status. An error is logged even with logging off. */
static fmi2Status tg_refuse(const Unit *unit, fmi2Status status, const char *format, size_t number)
{
    const int is_error = status == fmi2Error;
    if (unit && unit->logger && (is_error || unit->is_logging))
        unit->logger(unit->environment, unit->name ? unit->name : "", status,
                     is_error ? "logStatusError" : "logStatusDiscard", format, (unsigned)number);
    return status;
}

/* Opens a function: it names the instance `unit`, and refuses a null one. */
#define TG_UNIT \
    Unit *unit = (Unit *)component; \
    if (!unit) return fmi2Error

static int tg_is_real_output(unsigned reference)
{
    if (reference == TG_PROB_FAILURE) return TG_HAS_FAILURES;
    return reference >= TG_MEANS && reference < TG_FLAG;
}

static void tg_reset(Unit *unit)
{
    memcpy(unit->reals, tg_start, sizeof tg_start);
    unit->is_stale = 1;
    unit->is_between_events = 0;
}

static void tg_refresh(Unit *unit)
{
    if (!unit->is_stale) return;
    unit->outside = tg_predict(unit->reals, unit->reals + TG_MEANS, unit->reals + TG_SDS);
#if TG_HAS_FAILURES
    unit->reals[TG_PROB_FAILURE] = tg_prob_failure(unit->reals);
#endif
    unit->is_stale = 0;
}

/* Computes the real outputs with feature k moved by a step, and stores them by value reference. */
static void tg_outputs_beside(const double u[], int k, double step, double reals[])
{
    double z[3][2 * TG_WIDTH], hu[TG_WIDTH + TG_FEATURES];
    memcpy(hu + TG_WIDTH, u, TG_FEATURES * sizeof(double));
    hu[TG_WIDTH + k] += step;
    tg_means(hu + TG_WIDTH, z, hu, reals + TG_MEANS);
    tg_deviations(hu, reals + TG_MEANS, reals + TG_SDS);
#if TG_HAS_FAILURES
    reals[TG_PROB_FAILURE] = tg_failure(hu + TG_WIDTH);
#endif
}

/* Stores the slopes along input i by value reference. They are central differences in the input's
 * feature, so that the step suits any units and any value. A choice has a slope of 0. */
static void tg_differences(const double x[], unsigned i, double slopes[])
{
    double u[TG_FEATURES], above[TG_VARIABLES] = {0}, below[TG_VARIABLES] = {0}, rate = 0;
    const int is_valid = tg_features(x, u) != TG_INVALID;
    for (int k = 0; is_valid && k < TG_FEATURES; k++) {
        const double step = 1e-6 * fmax(1.0, fabs(u[k]));
        if (tg_source[k] != (int)i || tg_kind[k] == TG_LEVEL) continue;
        tg_outputs_beside(u, k, step, above);
        tg_outputs_beside(u, k, -step, below);
        rate = tg_feature_slope(k, x[i]) / (2 * step);
    }
    for (int j = 0; j < TG_VARIABLES; j++) slopes[j] = is_valid ? rate * (above[j] - below[j]) : NAN;
}

/* Maps a distance inside a bound to an event indicator. It is positive on the bound, which is in
 * the box, and it is never 0. A NaN is outside. */
static double tg_indicator(double distance, double width)
{
    const double size = fmin(fabs(distance) / (width > 0 ? width : 1), 1e9) + 1e-12;
    return distance >= 0 ? size : -size;
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }

FMI(void *, Instantiate)(const char *instance, fmi2Type type, const char *guid, const char *resources,
                         const fmi2CallbackFunctions *callbacks, int visible, int logging)
{
    const char *name = instance ? instance : "";
    const int is_ours = guid && !strcmp(guid, "$guid");
    /* The host may free its copy of the name, so the instance is followed by another. */
    Unit *unit = is_ours ? (Unit *)calloc(1, sizeof(Unit) + strlen(name) + 1) : NULL;
    if (!unit) {
        if (callbacks && callbacks->logger)
            callbacks->logger(callbacks->componentEnvironment, name, fmi2Error, "logStatusError",
                              is_ours ? "fmi2Instantiate: There is not enough memory."
                                      : "fmi2Instantiate: The GUID is not that of this FMU.");
        return NULL;
    }
    unit->name = (char *)memcpy(unit + 1, name, strlen(name) + 1);
    unit->logger = callbacks ? callbacks->logger : NULL;
    unit->environment = callbacks ? callbacks->componentEnvironment : NULL;
    unit->is_logging = logging;
    tg_reset(unit);
    return unit;
}

FMI(void, FreeInstance)(void *component) { free(component); }

FMI(fmi2Status, Reset)(void *component)
{
    TG_UNIT;
    tg_reset(unit);
    return fmi2OK;
}

FMI(fmi2Status, SetDebugLogging)(void *component, int on, size_t n, const char *const categories[])
{
    TG_UNIT;
    if (n == 0) unit->is_logging = on;
    for (size_t k = 0; k < n; k++)
        if (!strcmp(categories[k], "logStatusDiscard")) unit->is_logging = on;
    return fmi2OK;
}

FMI(fmi2Status, SetReal)(void *component, const unsigned references[], size_t n, const double values[])
{
    TG_UNIT;
    for (size_t k = 0; k < n; k++)
        if (references[k] >= TG_INPUTS)
            return tg_refuse(unit, fmi2Error, "fmi2SetReal: %u is no input.", references[k]);
    for (size_t k = 0; k < n; k++) unit->reals[references[k]] = values[k];
    unit->is_stale = 1;
    return fmi2OK;
}

FMI(fmi2Status, GetReal)(void *component, const unsigned references[], size_t n, double values[])
{
    TG_UNIT;
    tg_refresh(unit);
    for (size_t k = 0; k < n; k++) {
        if (references[k] >= TG_INPUTS && !tg_is_real_output(references[k]))
            return tg_refuse(unit, fmi2Error, "fmi2GetReal: %u is no real variable.", references[k]);
        values[k] = unit->reals[references[k]];
    }
    return fmi2OK;
}

FMI(fmi2Status, GetBoolean)(void *component, const unsigned references[], size_t n, int values[])
{
    TG_UNIT;
    tg_refresh(unit);
    for (size_t k = 0; k < n; k++) {
        if (references[k] != TG_FLAG)
            return tg_refuse(unit, fmi2Error, "fmi2GetBoolean: %u is no boolean.", references[k]);
        values[k] = unit->is_between_events ? unit->held_outside : unit->outside;
    }
    return fmi2OK;
}

/* The means have their exact slopes, and the other outputs a central difference. */
FMI(fmi2Status, GetDirectionalDerivative)(void *component, const unsigned unknown[], size_t m,
                                          const unsigned known[], size_t n, const double along[],
                                          double slopes[])
{
    double mean[TG_OUTPUTS], differences[TG_VARIABLES] = {0};
    int needs_differences = 0;
    TG_UNIT;
    for (size_t j = 0; j < m; j++) {
        if (!tg_is_real_output(unknown[j]))
            return tg_refuse(unit, fmi2Error, "fmi2GetDirectionalDerivative: %u is no real output.",
                             unknown[j]);
        needs_differences |= unknown[j] >= TG_SDS;
        slopes[j] = 0;
    }
    tg_jacobian(unit->reals, mean, unit->jacobian);
    for (size_t k = 0; k < n; k++) {
        const unsigned i = known[k];
        if (i >= TG_INPUTS)
            return tg_refuse(unit, fmi2Error, "fmi2GetDirectionalDerivative: %u is no input.", i);
        if (needs_differences) tg_differences(unit->reals, i, differences);
        for (size_t j = 0; j < m; j++) {
            if (unknown[j] < TG_SDS)
                slopes[j] += along[k] * unit->jacobian[(unknown[j] - TG_MEANS) * TG_INPUTS + i];
            else
                slopes[j] += along[k] * differences[unknown[j]];
        }
    }
    return fmi2OK;
}

FMI(fmi2Status, EnterContinuousTimeMode)(void *component)
{
    TG_UNIT;
    tg_refresh(unit);
    unit->held_outside = unit->outside;
    unit->is_between_events = 1;
    return fmi2OK;
}

FMI(fmi2Status, EnterEventMode)(void *component)
{
    TG_UNIT;
    unit->is_between_events = 0;
    return fmi2OK;
}

FMI(fmi2Status, NewDiscreteStates)(void *component, fmi2EventInfo *events)
{
    TG_UNIT;
    memset(events, 0, sizeof *events);
    return fmi2OK;
}

/* Each input has two indicators, which change sign as it crosses its lower and its upper bound. */
FMI(fmi2Status, GetEventIndicators)(void *component, double values[], size_t n)
{
    TG_UNIT;
    if (n != 0 && n != 2 * TG_INPUTS)
        return tg_refuse(unit, fmi2Error, "fmi2GetEventIndicators: There are %u.", 2 * TG_INPUTS);
    for (size_t i = 0; i < n / 2; i++) {
        const double width = tg_upper[i] - tg_lower[i];
        values[2 * i] = tg_indicator(unit->reals[i] - tg_lower[i], width);
        values[2 * i + 1] = tg_indicator(tg_upper[i] - unit->reals[i], width);
    }
    return fmi2OK;
}

/* Asks for an event if the flag is out of date, since an unknown code crosses no bound. */
FMI(fmi2Status, CompletedIntegratorStep)(void *component, int is_final, int *has_event, int *must_stop)
{
    TG_UNIT;
    tg_refresh(unit);
    *has_event = unit->is_between_events && unit->held_outside != unit->outside;
    *must_stop = 0;
    return fmi2OK;
}

/* With no state, these have nothing to do. */
#define NOTHING(name, ...) FMI(fmi2Status, name)(__VA_ARGS__) { TG_UNIT; return fmi2OK; }
NOTHING(SetupExperiment, void *component, int a, double tolerance, double start, int b, double stop)
NOTHING(EnterInitializationMode, void *component)
NOTHING(ExitInitializationMode, void *component)
NOTHING(Terminate, void *component)
NOTHING(SetTime, void *component, double now)
NOTHING(DoStep, void *component, double now, double step, int is_final)

/* It has none of these kinds of variable. */
#define NONE(name, ...) \
    FMI(fmi2Status, name)(void *component, __VA_ARGS__) \
    { \
        TG_UNIT; \
        return n ? tg_refuse(unit, fmi2Error, "fmi2" #name ": There are none, not %u.", n) : fmi2OK; \
    }
NONE(GetInteger, const unsigned references[], size_t n, int values[])
NONE(SetInteger, const unsigned references[], size_t n, const int values[])
NONE(SetBoolean, const unsigned references[], size_t n, const int values[])
NONE(GetString, const unsigned references[], size_t n, const char *values[])
NONE(SetString, const unsigned references[], size_t n, const char *const values[])
NONE(SetContinuousStates, const double values[], size_t n)
NONE(GetContinuousStates, double values[], size_t n)
NONE(GetNominalsOfContinuousStates, double values[], size_t n)
NONE(GetDerivatives, double values[], size_t n)

/* Its description does not offer these. */
#define REFUSED(name, status, ...) \
    FMI(fmi2Status, name)(__VA_ARGS__) \
    { \
        TG_UNIT; \
        return tg_refuse(unit, status, "fmi2" #name ": This FMU does not offer it.", 0); \
    }
REFUSED(GetFMUstate, fmi2Error, void *component, void **state)
REFUSED(SetFMUstate, fmi2Error, void *component, void *state)
REFUSED(FreeFMUstate, fmi2Error, void *component, void **state)
REFUSED(SerializedFMUstateSize, fmi2Error, void *component, void *state, size_t *size)
REFUSED(SerializeFMUstate, fmi2Error, void *component, void *state, char bytes[], size_t size)
REFUSED(DeSerializeFMUstate, fmi2Error, void *component, const char bytes[], size_t size, void **state)
REFUSED(SetRealInputDerivatives, fmi2Error, void *component, const unsigned references[], size_t n,
        const int orders[], const double values[])
REFUSED(GetRealOutputDerivatives, fmi2Error, void *component, const unsigned references[], size_t n,
        const int orders[], double values[])
REFUSED(CancelStep, fmi2Error, void *component)
REFUSED(GetStatus, fmi2Discard, void *component, fmi2StatusKind kind, fmi2Status *value)
REFUSED(GetRealStatus, fmi2Discard, void *component, fmi2StatusKind kind, double *value)
REFUSED(GetIntegerStatus, fmi2Discard, void *component, fmi2StatusKind kind, int *value)
REFUSED(GetBooleanStatus, fmi2Discard, void *component, fmi2StatusKind kind, int *value)
REFUSED(GetStringStatus, fmi2Discard, void *component, fmi2StatusKind kind, const char **value)

#ifdef __cplusplus
}
#endif
