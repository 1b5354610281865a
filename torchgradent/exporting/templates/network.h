/*
$head
 */

#ifndef TORCHGRADENT_${NAME}_H
#define TORCHGRADENT_${NAME}_H

/* The sizes of the arrays, and the place of each input and output in them. */
enum {
    ${NAME}_INPUTS = $inputs,
    ${NAME}_OUTPUTS = $outputs$places
};

#ifdef __cplusplus
extern "C" {
#endif

/* sd may be NULL, which is quicker. */
int ${name}(const double x[], double mean[], double sd[]);

/* jacobian[j * ${NAME}_INPUTS + i] is the slope of mean[j] along x[i]. */
int ${name}_jacobian(const double x[], double mean[], double jacobian[]);
$failure
#ifdef __cplusplus
}
#endif

#endif
