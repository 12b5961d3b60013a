// A Hopf network with Ornstein-Uhlenbeck noise, by hand: LANES trials a vector, a ring and an edge table.
// The ring is node-major and written twice (slots p and p + R), so an edge needs no modulo, and its
// two interpolation points are neighbours. Their weights are premultiplied. Build it with -DLANES=n.
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
typedef double V __attribute__((vector_size(8 * LANES)));
#define AT(e) (*(const V *)(base + offset[e]))
#define BEFORE(e) (*(const V *)(base + offset[e] - sizeof(V)))

static void normals(double *restrict z, int n, uint64_t counter) { // splitmix64 + Box-Muller
  int half = n / 2;
  double u[half], r[half];
  for (int i = 0; i < n; i++) {
    uint64_t s = (counter + i) * 0x9E3779B97F4A7C15ull;
    s = (s ^ s >> 30) * 0xBF58476D1CE4E5B9ull;
    s = (s ^ s >> 27) * 0x94D049BB133111EBull;
    z[i] = ((int64_t)((s ^ s >> 31) >> 11) + 0.5) * 0x1p-53;
  }
  for (int i = 0; i < half; i++) r[i] = sqrt(-2 * log(z[i])), u[i] = 2 * M_PI * z[half + i];
  for (int i = 0; i < half; i++) z[i] = r[i] * cos(u[i]);
  for (int i = 0; i < half; i++) z[half + i] = r[i] * sin(u[i]);
}

// The edges into node i are first[i] to first[i + 1]. lag is in steps. out is (block, 2n, LANES).
// par = a, omega, K, tau_ou, sigma, dt.
void run(int n, const int *first, const int *source, const double *weight, const double *lag,
         const double *par, const double *x0, const double *y0, long steps, int blocks,
         double *out) {
  double a = par[0], w = par[1], K = par[2], tau = par[3], dt = par[5], s = par[4] * sqrt(dt);
  int edges = first[n], R = 2;
  for (int e = 0; e < edges; e++) if ((int)lag[e] + 2 > R) R = (int)lag[e] + 2;
  int stride = 2 * R + 1;
  V *ring = aligned_alloc(64, 64 * ((sizeof(V) * n * stride + 63) / 64));
  int *offset = malloc(edges * sizeof(int));
  double *w0 = malloc(edges * 8), *w1 = malloc(edges * 8), degree[n];
  for (int i = 0; i < n; i++) {
    degree[i] = 0;
    for (int e = first[i]; e < first[i + 1]; e++) {
      int k = (int)lag[e];
      offset[e] = (source[e] * stride + R - k) * sizeof(V);
      w1[e] = weight[e] * (lag[e] - k), w0[e] = weight[e] - w1[e], degree[i] += weight[e];
    }
  }
  for (int b = 0; b < blocks; b++) {
    V x[n], y[n], u[n], v[n], z[2 * n], zero = {0};
    memset(z, 0, sizeof z);
    for (int i = 0; i < n; i++) {
      x[i] = zero + x0[i], y[i] = zero + y0[i], u[i] = v[i] = zero;
      for (int p = 0; p < stride; p++) ring[i * stride + p] = x[i];
    }
    for (long t = 0, p = 0; t < steps; t++) {
      if (s) normals((double *)z, 2 * n * LANES, (b * steps + t) * 2 * n * LANES);
      const char *base = (const char *)(ring + p);
      for (int i = 0; i < n; i++) {
        V s0 = zero, s1 = zero, s2 = zero, s3 = zero;
        int e = first[i], end = first[i + 1];
        for (; e + 1 < end; e += 2) {
          s0 += w0[e] * AT(e), s1 += w1[e] * BEFORE(e);
          s2 += w0[e + 1] * AT(e + 1), s3 += w1[e + 1] * BEFORE(e + 1);
        }
        if (e < end) s0 += w0[e] * AT(e), s1 += w1[e] * BEFORE(e);
        V X = x[i], Y = y[i], g = a - X * X - Y * Y, in = K * (s0 + s1 + s2 + s3 - degree[i] * X);
        x[i] = X + dt * (g * X - w * Y + in + u[i]), y[i] = Y + dt * (g * Y + w * X + v[i]);
        u[i] += s * z[i] - u[i] * (dt / tau), v[i] += s * z[n + i] - v[i] * (dt / tau);
      }
      p = p + 1 == R ? 0 : p + 1;
      for (int i = 0; i < n; i++) ring[i * stride + p] = ring[i * stride + p + R] = x[i];
    }
    memcpy(out + b * 2 * n * LANES, x, sizeof x), memcpy(out + (b * 2 + 1) * n * LANES, y, sizeof y);
  }
  free(ring), free(offset), free(w0), free(w1);
}
