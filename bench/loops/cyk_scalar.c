#include <math.h>

/* S -> S S | a. The chart is kept twice so that both operands of the inner sum are contiguous. */
double cyk_scalar(int n, double p, double q, double *rows, double *columns) {
    int s = n + 1;
    for (int width = 1; width <= n; width++)
        for (int i = 0, k = width; k <= n; i++, k++) {
            double sum = 0;
            for (int j = i + 1; j < k; j++) sum += rows[i * s + j] * columns[k * s + j];
            rows[i * s + k] = columns[k * s + i] = width == 1 ? q : p * sum;
        }
    return log(rows[n]);
}
