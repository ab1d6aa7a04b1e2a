#include <math.h>
#include <string.h>

/* Scales `values` up or down when their sum nears an end of the range, and returns the log of what it took out. */
static inline double rescale(double *values, int count, double sum) {
    if (sum > 1e-20 && sum < 1e100) return 0;
    for (int i = 0; i < count; i++) values[i] /= sum;
    return log(sum);
}

/* move[from][to][k] and column[residue][k], so that the loops over k are contiguous. States: match, insert, delete. */
#define MOVE(from, to, k) move[((from) * 3 + (to)) * s + (k)]
#define INTO(r, to, k) (r[k] * MOVE(0, to, k) + r[s + (k)] * MOVE(1, to, k) + r[2 * s + (k)] * MOVE(2, to, k))
double profile(int n, int m, const int *w, const double *move, const double *column, const double *background,
               double *restrict row, double *restrict next) {
    int s = m + 1;
    double total = 0;
    memset(row, 0, 3 * s * sizeof *row);
    row[0] = 1;
    for (int k = 0; k < m; k++) row[2 * s + k + 1] = INTO(row, 2, k);
    for (int i = 0; i < n; i++) {
        double sum = 0;
        next[0] = next[2 * s] = 0;
        for (int k = 0; k < m; k++) sum += next[k + 1] = column[w[i] * m + k] * INTO(row, 0, k);
        for (int k = 0; k <= m; k++) next[s + k] = background[w[i]] * INTO(row, 1, k);
        for (int k = 0; k < m; k++) next[2 * s + k + 1] = next[k] * MOVE(0, 2, k) + next[s + k] * MOVE(1, 2, k);
        double carried = 0;
        for (int k = 0; k < m; k++) carried = next[2 * s + k + 1] += carried * MOVE(2, 2, k);
        total += rescale(next, 3 * s, sum);
        double *spare = row;
        row = next, next = spare;
    }
    return total + log(INTO(row, 0, m));
}
