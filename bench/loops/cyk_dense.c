#include <math.h>
#include <string.h>

/* lexical[word][x], binary[x][y][z] */
double cyk_dense(int n, const int *w, const double *lexical, const double *binary, double (*chart)[M]) {
    int s = n + 1;
    for (int i = 0; i < n; i++) memcpy(chart[i * s + i + 1], lexical + w[i] * M, sizeof chart[0]);
    for (int width = 2; width <= n; width++)
        for (int i = 0, k = width; k <= n; i++, k++) {
            double pairs[M * M];
            for (int y = 0; y < M; y++) {
                double row[M] = {0};
                for (int j = i + 1; j < k; j++)
                    for (int z = 0; z < M; z++) row[z] += chart[i * s + j][y] * chart[j * s + k][z];
                memcpy(pairs + y * M, row, sizeof row);
            }
            for (int x = 0; x < M; x++) {
                double sum = 0;
                for (int yz = 0; yz < M * M; yz++) sum += binary[(long)x * M * M + yz] * pairs[yz];
                chart[i * s + k][x] = sum;
            }
        }
    return log(chart[n][0]);
}
