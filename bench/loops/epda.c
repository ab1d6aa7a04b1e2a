#include <math.h>
#include <string.h>

/* An embedded PDA with no Pop moves. F(c,d,a,b)[z]: z takes the span (c,d) and leaves (a,b) to the rest
 * of its stack. G(c,d)[z]: the same with nothing left. scan[word][z]; the moves are [x][y][z]. */
#define F(c, d, a, b) f[(((c) * s + (d)) * s + (a)) * s + (b)]
#define G(c, d) g[(c) * s + (d)]
static void by_first(double out[M][M], const double move[M][M][M], const double *x) {
    memset(out, 0, sizeof(double[M][M]));
    for (int i = 0; i < M; i++)
        for (int y = 0; y < M; y++)
            for (int z = 0; z < M; z++) out[y][z] += x[i] * move[i][y][z];
}
static inline void add_all(int s, double (*restrict f)[M], int c, int d, int from, int to, double t[M][M]) {
    for (int a = from; a <= to; a++) {
        double (*restrict out)[M] = &F(c, d, a, 0), (*restrict in)[M] = &F(from, to, a, 0);
        for (int b = a; b <= to; b++)
            for (int y = 0; y < M; y++)
                for (int z = 0; z < M; z++) out[b][z] += in[b][y] * t[y][z];
    }
}
double epda(int n, const int *w, const double *scan, const double push[M][M][M], const double above[M][M][M],
            const double below_by_second[M][M][M], double (*f)[M], double (*g)[M]) {
    int s = n + 1;
    double t[M][M];
    for (int width = 0; width <= n; width++)
        for (int c = 0, d = width; d <= n; c++, d++) {
            for (int a = c; a <= d; a++) memset(F(c, d, a, a), 0, (d - a + 1) * sizeof f[0]);
            memset(G(c, d), 0, sizeof g[0]);
            if (width == 0) continue;
            memcpy(F(c, d, c + 1, d), scan + w[c] * M, sizeof f[0]);
            for (int e = c + 1; e < d; e++) {
                by_first(t, above, G(c, e)), add_all(s, f, c, d, e, d, t);
                by_first(t, below_by_second, G(e, d)), add_all(s, f, c, d, c, e, t);
            }
            for (int inner = width - 1; inner > 0; inner--)
                for (int e = c; e + inner <= d; e++)
                    by_first(t, push, F(c, d, e, e + inner)), add_all(s, f, c, d, e, e + inner, t);
            for (int a = c; a <= d; a++)
                for (int z = 0; z < M; z++) G(c, d)[z] += F(c, d, a, a)[z];
        }
    return log(G(0, n)[0]);
}
