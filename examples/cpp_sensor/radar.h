// The part to replace with your hardware. This one looks at three bright targets on dim ground.
#pragma once

#include <cstdint>
#include <random>

class Radar {
 public:
  static constexpr uint32_t kRows = 480, kColumns = 600;
  static constexpr uint32_t kTargetRows = 8, kTargetColumns = 12;
  static constexpr uint32_t kMostPulsesOnACell = 10000;  // in one stage

  // Fires pulses at one cell, and gives the mean power that came back.
  float Fire(uint32_t row, uint32_t column, uint32_t pulses) {
    // The mean of n Swerling II returns has a Gamma distribution.
    return std::gamma_distribution<double>(pulses, Power(row, column) / pulses)(random_);
  }

 private:
  static double Power(uint32_t row, uint32_t column) {
    static constexpr uint32_t kCorners[][2] = {{60, 100}, {250, 420}, {450, 200}};
    for (const auto& [top, left] : kCorners) {
      if (row >= top && row < top + kTargetRows && column >= left && column < left + kTargetColumns)
        return 20.0;
    }
    return 1.0;
  }

  std::mt19937_64 random_{0};
};
