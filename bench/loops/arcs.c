#include <math.h>
#include <string.h>

/* Eisner's algorithm. Each chart is [from][to]; the complete spans are kept by either end, for contiguous sums. */
double arcs(int n, const double *arc, double *by_head, double *by_end, double *incomplete) {
    int s = n + 1;
    for (int i = 0; i <= n; i++) by_head[i * s + i] = by_end[i * s + i] = 1;
    for (int width = 1; width <= n; width++)
        for (int i = 0, j = width; j <= n; i++, j++) {
            double between = 0, right = 0, left = 0;
            for (int k = i; k < j; k++) between += by_head[i * s + k] * by_head[j * s + k + 1];
            incomplete[i * s + j] = arc[i * s + j] * between;
            incomplete[j * s + i] = arc[j * s + i] * between;
            for (int k = i + 1; k <= j; k++) right += incomplete[i * s + k] * by_end[j * s + k];
            for (int k = i; k < j; k++) left += incomplete[j * s + k] * by_end[i * s + k];
            by_head[i * s + j] = by_end[j * s + i] = right;
            by_head[j * s + i] = by_end[i * s + j] = left;
        }
    return log(by_head[n]);
}
