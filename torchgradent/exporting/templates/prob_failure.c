
double ${name}_prob_failure(const double x[])
{
    return tg_prob_failure(x);
}
