/* Track Lorenz-96 with a cycling ETKF of 40 members, observing every point of the ring. */
#include <math.h>
#include <pyda.h>
#include <stdio.h>
#include <stdlib.h>

enum { N = 40, MEMBERS = 40, CYCLES = 20, THREADS = 1 };
static const double dt = 0.05, forcing = 8, error = 0.5;

static void check(int status) {
    if (status == PYDA_SUCCESS) return;
    fprintf(stderr, "pyda: %s\n", pyda_status_message(status));
    exit(EXIT_FAILURE);
}

/* A sum of 12 uniform draws: nearly normal, and the same in any language. */
static double normal(void) {
    static int64_t seed = 1;
    double draw = -6;
    for (int k = 0; k < 12; k++) {
        seed = 48271 * seed % 2147483647;
        draw += seed / 2147483647.0;
    }
    return draw;
}

int main(void) {
    double truth[N], ensemble[MEMBERS * N], values[N], variances[N], mean[N], spread[N];

    for (int i = 0; i < N; i++) variances[i] = error * error;
    for (int i = 0; i < N; i++) truth[i] = 2 + 3 * normal();
    for (int i = 0; i < N; i++) mean[i] = truth[i] + normal();
    for (int i = 0; i < MEMBERS * N; i++) ensemble[i] = mean[i % N] + normal();

    for (int cycle = 1; cycle <= CYCLES; cycle++) {
        check(pyda_lorenz96_advance(1, N, truth, dt, 1, forcing, THREADS));
        for (int i = 0; i < N; i++) values[i] = truth[i] + error * normal();

        check(pyda_lorenz96_advance(MEMBERS, N, ensemble, dt, 1, forcing, THREADS));
        check(pyda_inflate(MEMBERS, N, ensemble, 1.05, THREADS));
        const double *predicted = ensemble; /* your observation operator goes here */
        check(pyda_etkf(MEMBERS, N, N, ensemble, predicted, values, variances, THREADS));

        check(pyda_moments(MEMBERS, N, ensemble, mean, spread, THREADS));
        double misfit = 0, variance = 0;
        for (int i = 0; i < N; i++) {
            misfit += pow(mean[i] - truth[i], 2) / N;
            variance += pow(spread[i], 2) / N;
        }
        printf("cycle %2d  error %.15f  spread %.15f\n", cycle, sqrt(misfit), sqrt(variance));
    }
    printf("mean");
    for (int i = 0; i < N; i++) printf(" %.17g", mean[i]);
    printf("\n");
    return EXIT_SUCCESS;
}
