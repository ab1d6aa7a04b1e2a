#include <math.h>
#include <string.h>

/* Nodes come children first. A leaf has left < 0, and its taxon in `right`. change[node][child base][parent base] */
double columns(int count, int taxa, const int *bases, const int *left, const int *right, const double *root,
               const double (*change)[M][M], double (*above)[M], double *logs) {
    int nodes = 2 * taxa - 1;
    for (int c = 0; c < count; c++, bases += taxa) {
        for (int v = 0; v < nodes; v++) {
            double up[M] = {0};
            if (left[v] < 0) memcpy(up, change[v][bases[right[v]]], sizeof up);
            else
                for (int b = 0; b < M; b++)
                    for (int a = 0; a < M; a++) up[a] += above[left[v]][b] * above[right[v]][b] * change[v][b][a];
            memcpy(above[v], up, sizeof up);
        }
        double sum = 0;
        for (int a = 0; a < M; a++) sum += root[a] * above[nodes - 1][a];
        logs[c] = log(sum);
    }
    return logs[0];
}
