#include <math.h>
#include <string.h>

/* Rules grouped by word and by left child (compressed rows); unary rules in dependency order.
 * Each cell lists its nonzero symbols. */
double cyk_sparse(int n, const int *w, int start, const int *lex_at, const int *lex_x, const double *lex_p,
                  const int *bin_at, const int *bin_x, const int *bin_z, const double *bin_p, int unaries,
                  const int *un_x, const int *un_y, const double *un_p, double (*chart)[M], int (*live)[M + 1]) {
    int s = n + 1;
    for (int width = 1; width <= n; width++)
        for (int i = 0, k = width; k <= n; i++, k++) {
            double *cell = memset(chart[i * s + k], 0, sizeof chart[0]);
            if (width == 1)
                for (int r = lex_at[w[i]]; r < lex_at[w[i] + 1]; r++) cell[lex_x[r]] += lex_p[r];
            for (int j = i + 1; j < k; j++) {
                const int *left = live[i * s + j];
                if (!live[j * s + k][0]) continue;
                for (int t = 1; t <= left[0]; t++) {
                    double weight = chart[i * s + j][left[t]];
                    for (int r = bin_at[left[t]]; r < bin_at[left[t] + 1]; r++)
                        cell[bin_x[r]] += bin_p[r] * weight * chart[j * s + k][bin_z[r]];
                }
            }
            for (int r = 0; r < unaries; r++) cell[un_x[r]] += un_p[r] * cell[un_y[r]];
            int *found = live[i * s + k], count = 0;
            for (int x = 0; x < M; x++)
                if (cell[x] != 0) found[++count] = x;
            found[0] = count;
        }
    return log(chart[n][start]);
}
