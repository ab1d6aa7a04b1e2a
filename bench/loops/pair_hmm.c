#include <math.h>

/* Three rolling rows (match, gap in y, gap in x), rescaled when a row's sum nears an end of the range. */
double pair_hmm(int n, int m, const int *x, const int *y, const double t[3][3], const double *both,
                const double *alone, double (*row)[3], double (*next)[3]) {
    double total = 0;
    row[0][0] = 1, row[0][1] = row[0][2] = 0;
    for (int j = 0; j < m; j++) {
        row[j + 1][0] = row[j + 1][1] = 0;
        row[j + 1][2] = alone[y[j]] * (row[j][0] * t[0][2] + row[j][2] * t[2][2]);
    }
    for (int i = 0; i < n; i++) {
        const double *paired = both + x[i] * M, gap = alone[x[i]];
        next[0][0] = next[0][2] = 0;
        double sum = next[0][1] = gap * (row[0][0] * t[0][1] + row[0][1] * t[1][1]);
        for (int j = 0; j < m; j++) {
            sum += next[j + 1][0] = paired[y[j]] * (row[j][0] * t[0][0] + row[j][1] * t[1][0] + row[j][2] * t[2][0]);
            next[j + 1][1] = gap * (row[j + 1][0] * t[0][1] + row[j + 1][1] * t[1][1]);
            next[j + 1][2] = alone[y[j]] * (next[j][0] * t[0][2] + next[j][2] * t[2][2]);
        }
        if (sum < 1e-20) {
            for (int j = 0; j <= m; j++)
                for (int q = 0; q < 3; q++) next[j][q] *= 1e100;
            total -= log(1e100);
        }
        double (*spare)[3] = row;
        row = next, next = spare;
    }
    return total + log(row[m][0] + row[m][1] + row[m][2]);
}
