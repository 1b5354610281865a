/* A stand-in for a real solver: the lift and drag of a wing that stalls.
 *
 *     cc solver.c -o solver -lm
 *     ./solver --angle 8 --mach 0.3 2 k-omega
 *
 * Like a real one, it crashes in one region of its inputs and hangs in another.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(int count, char **words) {
    if (count != 7) {
        fprintf(stderr, "usage: solver --angle DEGREES --mach NUMBER FLAPS CLOSURE\n");
        return 2;
    }
    double angle = atof(words[2]), mach = atof(words[4]);
    int flaps = atoi(words[5]), turbulent = strcmp(words[6], "laminar") != 0;

    if (mach + angle / 60 > 0.93) {
        fprintf(stderr, "negative density behind the shock, at Mach %.3f\n", mach);
        abort();
    }
    while (mach < 0.16 && angle < 4) /* The iteration never settles. */
        sleep(1);

    double stall = 15 + 2.5 * turbulent - 14 * mach * mach - 0.6 * flaps;
    double attached = 1 / (1 + exp(3 * (angle - stall)));
    double lift = (0.1 * angle + 0.12 * flaps) / sqrt(1 - mach * mach) * (0.45 + 0.55 * attached);
    double drag = 0.01 + 0.03 * lift * lift + 0.012 * angle * (1 - attached);
    printf("converged\n%.12g %.12g\n", lift, drag);
    return 0;
}
