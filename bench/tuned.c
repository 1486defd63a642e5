/* The expected minimum by the best algorithms that we know, for complete allocations.
   These are the baseline for speed. They share no code with the package. */
#include <stdlib.h>
#include <string.h>

enum { LANES = 8, MOST_OUTCOMES = 1 << 20 };
typedef float Vector __attribute__((vector_size(4 * LANES), aligned(4)));

static int whole_vectors(int cells) { return (cells + LANES - 1) / LANES * LANES; }

/* Adds an object to a survival curve, in place and so from the top down. */
static inline void add_object(float *curve, int cells, int weight, float chance) {
  for (float *here = curve + cells - LANES; here >= curve; here -= LANES) {
    Vector old = *(Vector *)here;
    *(Vector *)here = old + chance * (*(Vector *)(here - weight) - old);
  }
}

/* Whole weights. A curve stops at the poorest total, and at its agent's total so far. */
void by_curves(int agents, int objects, const int *weights, const float *probs, long count,
               const int *allocations, float *values) {
  int heaviest = 0, longest = 0;
  for (int i = 0; i < agents * objects; i++) heaviest = weights[i] > heaviest ? weights[i] : heaviest;
  for (int item = 0; item < objects; item++) longest += weights[item];
  longest = whole_vectors(longest + 1);
  heaviest = whole_vectors(heaviest);
#pragma omp parallel
  {
    float *below = aligned_alloc(32, sizeof(float) * (heaviest + 2 * longest));
    float *curve = below + heaviest, *product = curve + longest;
    int *bundles = malloc(sizeof(int) * agents * objects), size[agents], total[agents];
    for (int cell = 0; cell < heaviest; cell++) below[cell] = 1;
#pragma omp for
    for (long row = 0; row < count; row++) {
      for (int agent = 0; agent < agents; agent++) size[agent] = total[agent] = 0;
      for (int item = 0; item < objects; item++) {
        int owner = allocations[row * objects + item];
        bundles[owner * objects + size[owner]++] = item;
        total[owner] += weights[owner * objects + item];
      }
      int cells = longest;
      for (int agent = 0; agent < agents; agent++) cells = total[agent] < cells ? total[agent] : cells;
      cells = whole_vectors(cells);
      for (int cell = 0; cell < cells; cell++) product[cell] = 1;
      for (int agent = 0; agent < agents; agent++) {
        memset(curve, 0, sizeof(float) * cells);
        for (int slot = 0, held = 0; slot < size[agent]; slot++) {
          int item = bundles[agent * objects + slot], weight = weights[agent * objects + item];
          held += weight;
          add_object(curve, held < cells ? whole_vectors(held) : cells, weight, probs[item]);
        }
        for (int cell = 0; cell < cells; cell++) product[cell] *= curve[cell];
      }
      float area = 0;
      for (int cell = 0; cell < cells; cell++) area += product[cell];
      values[row] = area;
    }
    free(below);
    free(bundles);
  }
}

typedef struct { double utility, chance; } Outcome;

/* Merges sorted outcomes with the same plus a weight. Returns how many there now are. */
static inline int doubled(Outcome *old, int count, double weight, double chance, Outcome *merged) {
  old[count].utility = 1e308;
  for (int without = 0, with = 0; without + with < 2 * count;) {
    int fails = old[without].utility <= old[with].utility + weight;
    merged[without + with] = fails ? (Outcome){old[without].utility, old[without].chance * (1 - chance)}
                                   : (Outcome){old[with].utility + weight, old[with].chance * chance};
    without += fails;
    with += !fails;
  }
  return 2 * count;
}

/* The sorted outcomes of the lesser of two independent utilities, and how many they are. */
static inline int lesser(const Outcome *one, int ones, const Outcome *other, int others, Outcome *least) {
  double one_left = 1, other_left = 1;
  int i = 0, j = 0;
  while (i < ones && j < others) {
    if (one[i].utility <= other[j].utility) {
      least[i + j] = (Outcome){one[i].utility, one[i].chance * other_left};
      one_left -= one[i++].chance;
    } else {
      least[i + j] = (Outcome){other[j].utility, other[j].chance * one_left};
      other_left -= other[j++].chance;
    }
  }
  return i + j;
}

static inline void swap(Outcome **first, Outcome **second) {
  Outcome *kept = *first;
  *first = *second;
  *second = kept;
}

/* Any weights, at a cost that is linear in the outcomes. */
void by_merging(int agents, int objects, const double *weights, const double *probs, long count,
                const int *allocations, double *values) {
#pragma omp parallel
  {
    size_t bytes = sizeof(Outcome) * MOST_OUTCOMES;
    Outcome *own = malloc(bytes), *least = malloc(bytes), *spare = malloc(bytes);
#pragma omp for schedule(guided)
    for (long row = 0; row < count; row++) {
      int leasts = 1;
      least[0] = (Outcome){1e307, 1};
      for (int agent = 0; agent < agents; agent++) {
        int owns = 1;
        own[0] = (Outcome){0, 1};
        for (int item = 0; item < objects; item++) {
          if (allocations[row * objects + item] != agent) continue;
          owns = doubled(own, owns, weights[agent * objects + item], probs[item], spare);
          swap(&own, &spare);
        }
        leasts = lesser(own, owns, least, leasts, spare);
        swap(&least, &spare);
      }
      double mean = 0;
      for (int i = 0; i < leasts; i++) mean += least[i].utility * least[i].chance;
      values[row] = mean;
    }
    free(own);
    free(least);
    free(spare);
  }
}
