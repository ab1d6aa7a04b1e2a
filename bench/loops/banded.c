#include <math.h>
#include <string.h>

/* Scales `values` up or down when their sum nears an end of the range, and returns the log of what it took out. */
static inline double rescale(double *values, int count, double sum) {
    if (sum > 1e-20 && sum < 1e100) return 0;
    for (int i = 0; i < count; i++) values[i] /= sum;
    return log(sum);
}

/* Two sequences of one length. Rows are indexed by j + 1, with a zero on each side of the band. */
double banded(int n, int band, const int *x, const int *y, const double *del, const double *ins,
              const double *replace, double *row, double *next) {
    double total = 0;
    row[0] = 0, row[1] = 1;
    for (int j = 1; j <= band && j <= n; j++) row[j + 1] = row[j] * ins[y[j - 1]];
    row[(band < n ? band : n) + 2] = 0;
    for (int i = 1; i <= n; i++) {
        int low = i > band ? i - band : 0, high = i + band < n ? i + band : n;
        double gap = del[x[i - 1]], sum = 0, left = 0;
        const double *swap = replace + x[i - 1] * M;
        if (low == 0) sum = left = next[1] = row[1] * gap;
        for (int j = low ? low : 1; j <= high; j++)
            sum += left = next[j + 1] = (row[j + 1] * gap + row[j] * swap[y[j - 1]]) + left * ins[y[j - 1]];
        next[low] = next[high + 2] = 0;
        total += rescale(next + low + 1, high - low + 1, sum);
        double *spare = row;
        row = next, next = spare;
    }
    return total + log(row[n + 1]);
}
