#include <math.h>

/* rna.ppl, with no rescaling: the caller scales the emissions. `loop` is kept by columns, the others by rows. */
double rna(int n, const int *w, const double *base, const double *pair, double *loop, double *part, double *inside) {
    int s = n + 1;
    for (int width = 1; width <= n; width++)
        for (int i = 0, k = width; k <= n; i++, k++) {
            double split = 0, paired = width > 2 ? pair[w[i] * M + w[k - 1]] * inside[(i + 1) * s + k - 1] : 0;
            for (int j = i + 1; j < k; j++) split += part[i * s + j] * loop[k * s + j];
            part[i * s + k] = width == 1 ? 0.9 * base[w[i]] : 0.1 * paired;
            loop[k * s + i] = 0.87 * split + 0.13 * part[i * s + k];
            inside[i * s + k] = 0.79 * paired + 0.21 * split;
        }
    return log(loop[n * s]);
}
