/*
$head
 *
 * It allocates nothing and keeps no state, so any number of threads may call it.
 */

#include <math.h>

#ifdef __cplusplus
extern "C" {
#endif
int ${name}(const double x[], double mean[], double sd[]);
int ${name}_jacobian(const double x[], double mean[], double jacobian[]);
${failure_declaration}#ifdef __cplusplus
}
#endif

$network
int ${name}(const double x[], double mean[], double sd[])
{
    return tg_predict(x, mean, sd);
}

int ${name}_jacobian(const double x[], double mean[], double jacobian[])
{
    return tg_jacobian(x, mean, jacobian);
}
$failure