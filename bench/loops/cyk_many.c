#include "cyk_dense.c"

/* Many sentences, end to end in `w`, so that no Python runs between them. */
double cyk_many(int count, const int *lengths, const int *w, const double *lexical, const double *binary,
                double (*chart)[M], double *logs) {
    for (int r = 0; r < count; w += lengths[r++]) logs[r] = cyk_dense(lengths[r], w, lexical, binary, chart);
    return logs[0];
}
