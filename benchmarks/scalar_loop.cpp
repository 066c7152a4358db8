// The log-ODE scheme for IGBM as the paper timed it: one thread, one path at a time,
// normals from std::normal_distribution. Prints the seconds taken and the mean of y(T).
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>

int main(int argc, char** argv) {
  if (argc != 3) {
    std::fprintf(stderr, "usage: %s PATHS STEPS\n", argv[0]);
    return 2;
  }
  const long paths = std::atol(argv[1]), steps = std::atol(argv[2]);
  const double a = 0.1, b = 0.04, sigma = 0.6, y0 = 0.06, h = 5.0 / steps;
  const double decay = (a + sigma * sigma / 2) * h;

  std::mt19937_64 engine(1);
  std::normal_distribution<double> increment(0, std::sqrt(h)), area(0, std::sqrt(h / 12));

  const auto start = std::chrono::steady_clock::now();
  double total = 0;
  for (long path = 0; path < paths; ++path) {
    double y = y0;
    for (long step = 0; step < steps; ++step) {
      const double x = sigma * increment(engine) - decay, H = area(engine);
      const double growth = std::exp(x);
      const double brackets = 1 - sigma * H + sigma * sigma * (0.6 * H * H + h / 30);
      y = y * growth + a * b * h * brackets * (growth - 1) / x;
    }
    total += y;
  }
  const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
  std::printf("%.6f %.8f\n", taken.count(), total / paths);
}
