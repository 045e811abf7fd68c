/* Made by `testbed export`. Pairs are {I, Q}; taps are {signal, envelope} delays. */
/* Calibrated on simulated boards, not on hardware. */
/* {"antenna": 0, "excluded": false, "board": 0, "name": "left", "channel": 0, "kind": "sim", "model": "Simulated", "uri": "sim:0", "serial": "sim-0-0", "firmware": "", "origin": "simulated", "reachable": true, "carrier_hz": 2410000000.0, "sample_rate_hz": 4000000.0, "tx_gain_db": -10.0, "rx_gain_db": 20.0} */
/* {"antenna": 1, "excluded": false, "board": 0, "name": "left", "channel": 1, "kind": "sim", "model": "Simulated", "uri": "sim:0", "serial": "sim-0-0", "firmware": "", "origin": "simulated", "reachable": true, "carrier_hz": 2410000000.0, "sample_rate_hz": 4000000.0, "tx_gain_db": -10.0, "rx_gain_db": 20.0} */
/* {"antenna": 2, "excluded": true, "board": 1, "name": "right", "channel": 0, "kind": "sim", "model": "Simulated", "uri": "sim:1", "serial": "sim-0-1", "firmware": "", "origin": "simulated", "reachable": true, "carrier_hz": 2410000000.0, "sample_rate_hz": 4000000.0, "tx_gain_db": -10.0, "rx_gain_db": 20.0} */
/* {"antenna": 3, "excluded": false, "board": 1, "name": "right", "channel": 1, "kind": "sim", "model": "Simulated", "uri": "sim:1", "serial": "sim-0-1", "firmware": "", "origin": "simulated", "reachable": true, "carrier_hz": 2410000000.0, "sample_rate_hz": 4000000.0, "tx_gain_db": -10.0, "rx_gain_db": 20.0} */
#ifndef TESTBED_LUTS_H
#define TESTBED_LUTS_H

#include <stdint.h>

#define TESTBED_VERSION 2
#define TESTBED_DEPTH 32
#define TESTBED_WIDTH 16
#define TESTBED_FRACTION_BITS 13
#define TESTBED_INPUT_SCALE 1.0
#define TESTBED_MEMORYLESS 0
#define TESTBED_DELAY_SAMPLES 2
#define TESTBED_ANTENNAS 4
#define TESTBED_LAGS 5
#define TESTBED_TAPS 1

#ifdef __GNUC__
#define TESTBED_DATA __attribute__((unused)) static const
#else
#define TESTBED_DATA static const
#endif

TESTBED_DATA int16_t testbed_coefficients[TESTBED_ANTENNAS][TESTBED_LAGS][2] = {
    {
        {-43, -417}, {452, 501}, {7450, -431}, {116, 259},
        {299, 88},
    },
    {
        {83, -74}, {-474, 291}, {8264, 3349}, {-452, 442},
        {-169, 420},
    },
    {
        {0, 0}, {0, 0}, {0, 0}, {0, 0},
        {0, 0},
    },
    {
        {-165, 114}, {-129, -266}, {-1501, 8584}, {406, 352},
        {176, 592},
    },
};

TESTBED_DATA int32_t testbed_taps[TESTBED_TAPS][2] = {
    {0, 0},
};

TESTBED_DATA int16_t testbed_luts[TESTBED_ANTENNAS][TESTBED_TAPS][TESTBED_DEPTH][2] = {
    {
        {
            {8160, -594}, {8358, -535}, {8578, -467}, {8821, -391},
            {9085, -306}, {9372, -212}, {9681, -109}, {9913, 2},
            {9272, 109}, {8742, 103}, {8293, 98}, {7907, 93},
            {7571, 89}, {7274, 86}, {7009, 83}, {6771, 80},
            {6556, 77}, {6361, 75}, {6181, 73}, {6017, 71},
            {5864, 69}, {5723, 68}, {5591, 66}, {5468, 65},
            {5353, 63}, {5245, 62}, {5143, 61}, {5047, 60},
            {4956, 58}, {4870, 57}, {4788, 56}, {4710, 56},
        },
    },
    {
        {
            {8038, -135}, {8278, -106}, {8546, -80}, {8841, -56},
            {9164, -35}, {9514, -16}, {9892, 1}, {9917, 15},
            {9277, 24}, {8746, 22}, {8297, 21}, {7911, 20},
            {7574, 19}, {7277, 19}, {7012, 18}, {6775, 17},
            {6559, 17}, {6364, 16}, {6184, 16}, {6019, 15},
            {5867, 15}, {5726, 15}, {5594, 14}, {5471, 14},
            {5356, 14}, {5248, 13}, {5146, 13}, {5049, 13},
            {4959, 13}, {4872, 13}, {4790, 12}, {4712, 12},
        },
    },
    {
        {
            {0, 0}, {0, 0}, {0, 0}, {0, 0},
            {0, 0}, {0, 0}, {0, 0}, {0, 0},
            {0, 0}, {0, 0}, {0, 0}, {0, 0},
            {0, 0}, {0, 0}, {0, 0}, {0, 0},
            {0, 0}, {0, 0}, {0, 0}, {0, 0},
            {0, 0}, {0, 0}, {0, 0}, {0, 0},
            {0, 0}, {0, 0}, {0, 0}, {0, 0},
            {0, 0}, {0, 0}, {0, 0}, {0, 0},
        },
    },
    {
        {
            {6980, 0}, {6980, 0}, {6980, 0}, {6980, 0},
            {6980, 0}, {6980, 0}, {6980, 0}, {6980, 0},
            {6980, 0}, {6581, 0}, {6243, 0}, {5952, 0},
            {5699, 0}, {5475, 0}, {5276, 0}, {5097, 0},
            {4935, 0}, {4788, 0}, {4653, 0}, {4529, 0},
            {4414, 0}, {4308, 0}, {4209, 0}, {4116, 0},
            {4030, 0}, {3948, 0}, {3872, 0}, {3799, 0},
            {3731, 0}, {3666, 0}, {3604, 0}, {3546, 0},
        },
    },
};

TESTBED_DATA int32_t testbed_ceilings[TESTBED_ANTENNAS] = {26227, 26238, 0, 19741};

TESTBED_DATA int16_t testbed_tx_images[TESTBED_ANTENNAS][2] = {
    {655, -328}, {0, -983}, {0, 0}, {-1638, 1311},
};

TESTBED_DATA int16_t testbed_offsets[TESTBED_ANTENNAS][2] = {
    {-129, -68}, {656, 20}, {0, 0}, {-74, 939},
};

#endif
