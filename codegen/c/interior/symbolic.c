/* The pattern of the factor of the KKT matrix. Its unknowns are the n variables, then the multipliers of the m rows. */

#define FO_MOST_INDICES (PTRDIFF_MAX / 16 < INT32_MAX ? PTRDIFF_MAX / 16 : INT32_MAX)

/* The unknowns that entry e joins. The Hessian's entries come first, then the Jacobian's. */
static void fo_ends(const fo_nlp *p, ptrdiff_t e, fo_int *a, fo_int *b)
{
    const ptrdiff_t k = e - p->hessian.count;
    *a = k < 0 ? p->hessian.rows[e] : (fo_int)p->n + p->jacobian.rows[k];
    *b = k < 0 ? p->hessian.columns[e] : p->jacobian.columns[k];
}

static void fo_build_graph(const fo_nlp *p, fo_graph *g, fo_int *seen)
{
    const ptrdiff_t entries = p->hessian.count + p->jacobian.count;
    fo_int a, b;
    fo_set_ints(g->length, g->size, 0);
    fo_set_ints(seen, g->size, -1);
    for (ptrdiff_t e = 0; e < entries; e++) {
        fo_ends(p, e, &a, &b);
        g->length[a] += a != b;
        g->length[b] += a != b;
    }
    g->used = 0;
    for (ptrdiff_t v = 0; v < g->size; v++) g->start[v] = (fo_int)(g->used += g->length[v]);
    for (ptrdiff_t e = entries - 1; e >= 0; e--) {
        fo_ends(p, e, &a, &b);
        if (a == b) continue;
        g->pool[--g->start[a]] = b;
        g->pool[--g->start[b]] = a;
    }
    for (fo_int v = 0; v < g->size; v++) {
        fo_int *list = g->pool + g->start[v], kept = 0;
        for (fo_int k = 0; k < g->length[v]; k++) {
            if (seen[list[k]] != v) list[kept++] = list[k];
            seen[list[kept - 1]] = v;
        }
        g->length[v] = kept;
    }
}

/* How much an equation would like a variable for its own. */
enum { FO_CLAIMED, FO_UNCLAIMED, FO_BARE };

/* A bare variable has neither a bound nor curvature of its own, so that its diagonal entry is 0. */
static void fo_find_bare(const fo_nlp *p, fo_int *appeal)
{
    for (ptrdiff_t j = 0; j < p->n; j++)
        appeal[j] = p->lower && p->lower[j] == -INFINITY && p->upper[j] == INFINITY ? FO_BARE : FO_UNCLAIMED;
    for (ptrdiff_t e = 0; e < p->hessian.count; e++)
        if (p->hessian.rows[e] == p->hessian.columns[e]) appeal[p->hessian.rows[e]] = FO_UNCLAIMED;
}

/* An equation has 0 on the diagonal until a variable in it has been eliminated. So each waits for one of its own, the
   earliest that is left. That adds little fill, since its variables form a clique in any case. A bare variable is
   taken first, and waits for the equation in turn: they become a pair. */
static void fo_match_equations(const fo_nlp *p, const fo_graph *g, const fo_factor *f, fo_int *memory)
{
    fo_int *order = fo_take_ints(&memory, g->size), *appeal = fo_take_ints(&memory, g->size);
    fo_int *waiting = fo_take_ints(&memory, g->size); /* a list of those that follow each unknown */
    fo_int *partner = fo_take_ints(&memory, g->size), *position = f->position, placed = 0;
    for (fo_int v = 0; v < g->size; v++) order[position[v]] = v;
    fo_find_bare(p, appeal);
    fo_set_ints(waiting, g->size, -1);
    fo_set_ints(partner, g->size, -1);
    for (fo_int k = 0; k < g->size; k++) {
        const fo_int v = order[k];
        fo_int own = -1;
        if (v < p->n || p->row_lower[v - p->n] != p->row_upper[v - p->n]) continue;
        for (fo_int i = 0; i < g->length[v]; i++) {
            const fo_int u = g->pool[g->start[v] + i];
            if (own < 0 || (appeal[u] == appeal[own] ? position[u] < position[own] : appeal[u] > appeal[own])) own = u;
        }
        if (own < 0) continue;
        if (appeal[own] == FO_BARE) {
            partner[own] = v;
            order[position[own] < k ? position[own] : k] = -1;
            if (position[own] < k) order[position[own] = k] = own;
        } else if (position[own] > k) {
            waiting[v] = waiting[own];
            waiting[own] = v;
            order[k] = -1;
        }
        appeal[own] = FO_CLAIMED;
    }
    for (ptrdiff_t k = 0; k < g->size; k++)
        for (fo_int v = order[k]; v >= 0; v = waiting[v]) {
            f->kind[position[v] = placed++] = v >= p->n ? FO_ROW : partner[v] < 0 ? FO_VARIABLE : FO_PAIRED;
            if (partner[v] >= 0) f->kind[position[partner[v]] = placed++] = FO_ROW;
        }
}

static void fo_add_entry(const fo_factor *f, fo_int row, fo_int j, fo_int *count, fo_int *seen)
{
    if (f->rows && f->leader[j] == j) f->rows[f->rows_end[j] - (f->start[j + 1] - f->start[j]) + count[j]] = row;
    count[j]++;
    seen[j] = row;
}

/* Row k of L has an entry in each column on the way up the elimination tree from k's neighbours, and in both columns
   of a pair. Without `f->rows` this finds the tree and counts each column's entries. With it, it lists the rows. */
static void fo_walk_rows(const fo_graph *g, const fo_factor *f, const fo_int *order, fo_int *parent, fo_int *count,
                         fo_int *seen)
{
    fo_set_ints(count, g->size, 0);
    for (fo_int k = 0; k < g->size; k++) {
        const fo_int v = order[k];
        parent[k] = -1;
        fo_add_entry(f, k, k, count, seen);
        for (fo_int i = 0; i < g->length[v]; i++)
            for (fo_int j = f->position[g->pool[g->start[v] + i]]; j < k && seen[j] != k; j = parent[j]) {
                if (j > 0 && f->kind[j - 1] == FO_PAIRED && seen[j - 1] != k) fo_add_entry(f, k, j - 1, count, seen);
                fo_add_entry(f, k, j, count, seen);
                if (parent[j] < 0) parent[j] = k;
            }
    }
}

/* Gives 0 if the factor is too large for the indices. */
static int fo_find_supernodes(const fo_factor *f, const fo_int *parent, const fo_int *count)
{
    fo_int rows = 0;
    f->start[0] = 0;
    for (fo_int j = 0; j < f->size; j++) {
        const int goes_on = j > 0 && parent[j - 1] == j && count[j - 1] == count[j] + 1;
        if (count[j] > FO_MOST_INDICES - f->start[j]) return 0;
        f->start[j + 1] = f->start[j] + count[j];
        f->leader[j] = goes_on ? f->leader[j - 1] : j;
        if (!goes_on) rows += count[j];
        f->rows_end[j] = rows;
    }
    return 1;
}

/* Where the factor keeps the entry that joins two unknowns. */
static fo_int fo_find_place(const fo_factor *f, fo_int a, fo_int b)
{
    const fo_int i = f->position[a], j = f->position[b], column = i < j ? i : j, row = i < j ? j : i;
    fo_int low = 0, high = f->start[column + 1] - f->start[column];
    const fo_int *rows = f->rows + f->rows_end[column] - high;
    while (high - low > 1) {
        const fo_int middle = low + (high - low) / 2;
        if (rows[middle] <= row) low = middle;
        else high = middle;
    }
    return f->start[column] + low;
}
