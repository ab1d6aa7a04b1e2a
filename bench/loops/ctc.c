#include <math.h>
#include <string.h>

/* Scales `values` up or down when their sum nears an end of the range, and returns the log of what it took out. */
static inline double rescale(double *values, int count, double sum) {
    if (sum > 1e-20 && sum < 1e100) return 0;
    for (int i = 0; i < count; i++) values[i] /= sum;
    return log(sum);
}

/* Label 0 is the blank. A row holds the blank states, then the label states, by the number of labels started. */
double ctc(int frames, int n, const int *target, const double (*emit)[M], double *row, double *next) {
    int s = n + 1;
    double total = 0;
    memset(row, 0, 2 * s * sizeof *row);
    row[0] = 1, next[s] = 0;
    for (int t = 0; t < frames; t++) {
        double sum = 0;
        for (int d = 0; d <= n; d++) sum += next[d] = emit[t][0] * (row[d] + row[s + d]);
        for (int d = 1; d <= n; d++) {
            double skip = d > 1 && target[d - 1] != target[d - 2] ? row[s + d - 1] : 0;
            sum += next[s + d] = emit[t][target[d - 1]] * (row[s + d] + row[d - 1] + skip);
        }
        total += rescale(next, 2 * s, sum);
        double *spare = row;
        row = next, next = spare;
    }
    return total + log(row[n] + row[s + n]);
}
