#include <math.h>
#include <string.h>

double spans(int n, const double (*score)[M], double *rows, double *columns) {
    int s = n + 1;
    for (int width = 1; width <= n; width++)
        for (int i = 0, k = width; k <= n; i++, k++) {
            double labels = 0, sum = width == 1;
            for (int x = 0; x < M; x++) labels += score[i * s + k][x];
            for (int j = i + 1; j < k; j++) sum += rows[i * s + j] * columns[k * s + j];
            rows[i * s + k] = columns[k * s + i] = labels * sum;
        }
    return log(rows[n]);
}
