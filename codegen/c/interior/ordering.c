/* An order of elimination with little fill: approximate minimum degree, after Amestoy, Davis and Duff.

   An eliminated node stays in the graph as an element, which stands for the clique of its neighbours. Nodes with the
   same neighbours are merged, and are eliminated together. */

#define FO_ORDERING_ARRAYS 11 /* of an index for each node: the graph's two, and the ordering's own */

/* Node v has length[v] neighbours, from pool[start[v]] on. */
typedef struct {
    ptrdiff_t size, used, room;
    fo_int *start, *length, *pool;
} fo_graph;

typedef struct {
    fo_graph graph;
    fo_int *weight;   /* how many nodes this one stands for; minus its neighbours' weight for an element; 0 if gone */
    fo_int *degree;   /* for an element, the weight of those neighbours that the pivot lacks */
    fo_int *seen;     /* the last pivot that reached it */
    fo_int *follower; /* a ring of the merged nodes */
    fo_int *head, *next, *previous; /* the nodes of each degree; for the pivot's neighbours, those of each hash */
    fo_int *hashed, *marked;
    fo_int *position;
    ptrdiff_t placed, remaining, least;
} fo_ordering;

static fo_int *fo_take_ints(fo_int **memory, ptrdiff_t count)
{
    *memory += count;
    return *memory - count;
}

static void fo_set_ints(fo_int *a, ptrdiff_t count, fo_int value)
{
    for (ptrdiff_t i = 0; i < count; i++) a[i] = value;
}

static void fo_enlist(fo_ordering *o, fo_int v)
{
    const fo_int degree = o->degree[v], first = o->head[degree];
    o->next[v] = first;
    o->previous[v] = -1;
    if (first >= 0) o->previous[first] = v;
    o->head[degree] = v;
    if (degree < o->least) o->least = degree;
}

static void fo_delist(fo_ordering *o, fo_int v)
{
    if (o->next[v] >= 0) o->previous[o->next[v]] = o->previous[v];
    if (o->previous[v] >= 0) o->next[o->previous[v]] = o->next[v];
    else o->head[o->degree[v]] = o->next[v];
}

/* Gives v, and the nodes merged with it, the next places. */
static void fo_place_next(fo_ordering *o, fo_int v)
{
    fo_int member = v;
    do o->position[member] = (fo_int)o->placed++;
    while ((member = o->follower[member]) != v);
    o->remaining -= o->weight[v];
    o->weight[v] = 0;
}

/* Closes the gaps in the pool. The first entry of each list is swapped for a tag that names its owner. */
static void fo_compact(fo_ordering *o)
{
    fo_graph *g = &o->graph;
    ptrdiff_t to = 0;
    for (fo_int v = 0; v < g->size; v++) {
        if (o->weight[v] == 0 || g->length[v] == 0) continue;
        const fo_int first = g->pool[g->start[v]];
        g->pool[g->start[v]] = -1 - v;
        g->start[v] = first;
    }
    for (ptrdiff_t from = 0; from < g->used;) {
        const fo_int v = -1 - g->pool[from++];
        if (v < 0) continue;
        g->pool[to] = g->start[v];
        g->start[v] = (fo_int)to++;
        for (fo_int k = 1; k < g->length[v]; k++) g->pool[to++] = g->pool[from++];
    }
    g->used = to;
}

static void fo_reach(fo_ordering *o, fo_int pivot, fo_int v)
{
    if (o->weight[v] <= 0 || o->seen[v] == pivot) return;
    o->seen[v] = pivot;
    o->graph.pool[o->graph.used++] = v;
    fo_delist(o, v);
}

/* The pivot's new list holds its neighbours, and those of its elements, which it absorbs. */
static void fo_form_element(fo_ordering *o, fo_int pivot)
{
    fo_graph *g = &o->graph;
    const ptrdiff_t first = g->used;
    for (fo_int k = 0; k < g->length[pivot]; k++) {
        const fo_int e = g->pool[g->start[pivot] + k];
        fo_reach(o, pivot, e);
        if (o->weight[e] >= 0) continue;
        for (fo_int i = 0; i < g->length[e]; i++) fo_reach(o, pivot, g->pool[g->start[e] + i]);
        o->weight[e] = 0;
    }
    g->start[pivot] = (fo_int)first;
    g->length[pivot] = (fo_int)(g->used - first);
}

static void fo_weigh_outside(fo_ordering *o, fo_int pivot, fo_int v)
{
    const fo_int *list = o->graph.pool + o->graph.start[v];
    for (fo_int k = 0; k < o->graph.length[v]; k++) {
        const fo_int e = list[k];
        if (o->weight[e] >= 0) continue;
        if (o->seen[e] != pivot) o->degree[e] = -o->weight[e];
        o->seen[e] = pivot;
        o->degree[e] -= o->weight[v];
    }
}

/* Drops from v's list all that the pivot's element covers. If nothing is left, v goes with the pivot. */
static void fo_prune(fo_ordering *o, fo_int pivot, fo_int v)
{
    fo_int *list = o->graph.pool + o->graph.start[v], kept = 0;
    ptrdiff_t outside = 0;
    uint32_t hash = 0;
    for (fo_int k = 0; k < o->graph.length[v]; k++) {
        const fo_int u = list[k];
        if (o->weight[u] < 0 && o->degree[u] == 0) o->weight[u] = 0;
        if (o->weight[u] == 0 || (o->weight[u] > 0 && o->seen[u] == pivot)) continue;
        if (outside < o->graph.size) outside += o->weight[u] > 0 ? o->weight[u] : o->degree[u];
        hash += (uint32_t)u;
        list[kept++] = u;
    }
    if (kept == 0) {
        fo_place_next(o, v);
        return;
    }
    list[kept] = pivot;
    o->graph.length[v] = kept + 1;
    if (outside < o->degree[v]) o->degree[v] = (fo_int)outside;
    o->previous[v] = (fo_int)(hash % (uint32_t)o->graph.size);
    o->next[v] = o->hashed[o->previous[v]];
    o->hashed[o->previous[v]] = v;
}

/* Merges those nodes of one hash that have equal lists. */
static void fo_merge(fo_ordering *o, fo_int hash)
{
    const fo_graph *g = &o->graph;
    for (fo_int v = o->hashed[hash]; v >= 0 && o->next[v] >= 0; v = o->next[v]) {
        if (o->weight[v] == 0) continue;
        for (fo_int k = 0; k < g->length[v]; k++) o->marked[g->pool[g->start[v] + k]] = 1;
        for (fo_int u = o->next[v]; u >= 0; u = o->next[u]) {
            fo_int shared = 0;
            if (o->weight[u] == 0 || g->length[u] != g->length[v]) continue;
            while (shared < g->length[u] && o->marked[g->pool[g->start[u] + shared]]) shared++;
            if (shared < g->length[u]) continue;
            const fo_int after = o->follower[v];
            o->follower[v] = o->follower[u];
            o->follower[u] = after;
            o->weight[v] += o->weight[u];
            o->weight[u] = 0;
        }
        for (fo_int k = 0; k < g->length[v]; k++) o->marked[g->pool[g->start[v] + k]] = 0;
    }
    o->hashed[hash] = -1;
}

static void fo_eliminate(fo_ordering *o, fo_int pivot)
{
    fo_graph *g = &o->graph;
    fo_int *clique, count, kept = 0, weight = 0;
    if (g->room - g->used < o->remaining) fo_compact(o);
    fo_delist(o, pivot);
    fo_place_next(o, pivot);
    fo_form_element(o, pivot);
    clique = g->pool + g->start[pivot];
    count = g->length[pivot];
    for (fo_int k = 0; k < count; k++) fo_weigh_outside(o, pivot, clique[k]);
    for (fo_int k = 0; k < count; k++) fo_prune(o, pivot, clique[k]);
    for (fo_int k = 0; k < count; k++)
        if (o->weight[clique[k]] > 0) fo_merge(o, o->previous[clique[k]]);
    for (fo_int k = 0; k < count; k++) {
        weight += o->weight[clique[k]];
        if (o->weight[clique[k]] > 0) clique[kept++] = clique[k];
    }
    for (fo_int k = 0; k < kept; k++) {
        const fo_int v = clique[k];
        const ptrdiff_t bound = (ptrdiff_t)o->degree[v] + weight;
        o->degree[v] = (fo_int)(bound < o->remaining ? bound : o->remaining) - o->weight[v];
        fo_enlist(o, v);
    }
    g->length[pivot] = kept;
    o->weight[pivot] = -weight;
}

/* Uses up the graph, whose pool needs room for `size` more entries. A node with very many neighbours would make every
   step slow, and is put last. */
static void fo_minimum_degree(const fo_graph *graph, fo_int *position, fo_int *memory)
{
    const ptrdiff_t size = graph->size, dense = 16 + (ptrdiff_t)(10 * sqrt((real)size));
    ptrdiff_t last = size;
    fo_ordering o;
    fo_int **const arrays[] = {&o.weight, &o.degree,   &o.seen,   &o.follower, &o.head,
                               &o.next,   &o.previous, &o.hashed, &o.marked};
    for (size_t k = 0; k < sizeof arrays / sizeof *arrays; k++) {
        *arrays[k] = fo_take_ints(&memory, size);
        fo_set_ints(*arrays[k], size, -1);
    }
    o.graph = *graph;
    o.position = position;
    o.placed = o.least = 0;
    for (fo_int v = 0; v < size; v++) {
        o.weight[v] = graph->length[v] <= dense;
        o.follower[v] = v;
        o.marked[v] = 0;
        if (o.weight[v] == 0) position[v] = (fo_int)--last;
    }
    o.remaining = last;
    for (fo_int v = (fo_int)size - 1; v >= 0; v--) {
        o.degree[v] = 0;
        for (fo_int k = 0; k < graph->length[v]; k++) o.degree[v] += o.weight[graph->pool[graph->start[v] + k]];
        if (o.weight[v] > 0) fo_enlist(&o, v);
    }
    while (o.remaining > 0) {
        while (o.head[o.least] < 0) o.least++;
        fo_eliminate(&o, o.head[o.least]);
    }
}
