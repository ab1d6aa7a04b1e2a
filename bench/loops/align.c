#include <math.h>

/* Two rolling rows, no rescaling. replace[a][b] */
double align(int n, const int *x, const int *y, const double *del, const double *ins, const double *replace,
             double *row, double *next) {
    row[0] = 1;
    for (int j = 0; j < n; j++) row[j + 1] = row[j] * ins[y[j]];
    for (int i = 0; i < n; i++) {
        next[0] = row[0] * del[x[i]];
        for (int j = 0; j < n; j++)
            next[j + 1] = (row[j + 1] * del[x[i]] + row[j] * replace[x[i] * M + y[j]]) + next[j] * ins[y[j]];
        double *spare = row;
        row = next, next = spare;
    }
    return log(row[n]);
}
