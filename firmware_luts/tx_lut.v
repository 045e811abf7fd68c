// One antenna's TX correction: w = coefficients (*) x, then u = w * table(|w|^2), and with
// CORRECT_IQ, u - tx_image * conj(u) + offset. One sample a clock, out 7 clocks later, or 9 with
// CORRECT_IQ. README.md gives the number formats.
`default_nettype none

module tx_lut #(
    parameter integer DEPTH = 1024,        // a power of two, 16 to 65536
    parameter integer WIDTH = 16,          // of each of I and Q in the table and the coefficient
    parameter integer FRACTION_BITS = 13,  // of WIDTH, after the binary point
    parameter LUT_FILE = "",               // a lut_NNN.mem to start with
    parameter integer LAGS = 1,            // coefficients in the equaliser
    parameter integer CORRECT_IQ = 0,      // 1 corrects the image and the carrier
    parameter integer DAC_BITS = 16        // with CORRECT_IQ, round to this many top bits
) (
    input  wire                     clk,
    input  wire                     reset,        // synchronous; drops the samples in flight
    input  wire [2*WIDTH*LAGS-1:0]  coefficient,  // {Q, I} of each lag, the first lowest
    input  wire                     lut_write,
    input  wire [$clog2(DEPTH)-1:0] lut_address,
    input  wire [2*WIDTH-1:0]       lut_data,     // {Q, I}
    input  wire                     in_valid,
    input  wire signed [15:0]       in_i,
    input  wire signed [15:0]       in_q,
    output wire                     out_valid,
    output wire signed [15:0]       out_i,
    output wire signed [15:0]       out_q,
    input  wire [31:0]              tx_image,     // {Q, I}, 15 bits after the point
    input  wire [31:0]              offset        // {Q, I}, in DAC words
);
    localparam integer LATENCY = CORRECT_IQ ? 9 : 7;
    localparam integer ADDRESS_BITS = $clog2(DEPTH);
    localparam integer POWER_BITS = 31;  // |w|^2 from 0 to 2
    localparam integer BLEND_BITS = 12;  // the place between two entries
    localparam integer PRODUCT_BITS = WIDTH + 18 + $clog2(LAGS);
    localparam signed [PRODUCT_BITS-1:0] ONE = 1;

    // Drops the fraction of a product, halves going up, and saturates it to `bits` bits.
    function signed [16:0] narrow(input signed [PRODUCT_BITS-1:0] product, input integer bits);
        reg signed [PRODUCT_BITS-1:0] value, top;
        begin
            value = (product + (ONE <<< (FRACTION_BITS - 1))) >>> FRACTION_BITS;
            top = (ONE <<< (bits - 1)) - ONE;
            narrow = value > top ? top : value < ~top ? ~top : value;
        end
    endfunction

    function signed [WIDTH-1:0] between(
        input signed [WIDTH-1:0] from, input signed [WIDTH-1:0] to, input [BLEND_BITS-1:0] part
    );
        reg signed [PRODUCT_BITS-1:0] step;
        begin
            step = (to - from) * $signed({1'b0, part}) + (ONE <<< (BLEND_BITS - 1));
            between = from + (step >>> BLEND_BITS);
        end
    endfunction

    reg [2*WIDTH-1:0] lut[0:DEPTH-1];
    initial if (LUT_FILE != "") $readmemh(LUT_FILE, lut);
    always @(posedge clk) if (lut_write) lut[lut_address] <= lut_data;

    reg [LATENCY-1:0] valid = 0;
    always @(posedge clk) valid <= reset ? {LATENCY{1'b0}} : {valid[LATENCY-2:0], in_valid};
    assign out_valid = valid[LATENCY-1];

    // 1: the equaliser, in transposed form. It moves only with a sample, so gaps do no harm.
    wire signed [PRODUCT_BITS-1:0] sum_i[0:LAGS], sum_q[0:LAGS];
    assign sum_i[LAGS] = 0;
    assign sum_q[LAGS] = 0;
    genvar k;
    generate
        for (k = 0; k < LAGS; k = k + 1) begin : lag
            wire signed [WIDTH-1:0] c_i = coefficient[2*WIDTH*k+:WIDTH];
            wire signed [WIDTH-1:0] c_q = coefficient[2*WIDTH*k+WIDTH+:WIDTH];
            reg signed [PRODUCT_BITS-1:0] held_i = 0, held_q = 0;
            always @(posedge clk)
                if (reset) begin
                    held_i <= 0;
                    held_q <= 0;
                end else if (in_valid) begin
                    held_i <= sum_i[k+1] + in_i * c_i - in_q * c_q;
                    held_q <= sum_q[k+1] + in_i * c_q + in_q * c_i;
                end
            assign sum_i[k] = held_i;
            assign sum_q[k] = held_q;
        end
    endgenerate

    reg signed [PRODUCT_BITS-1:0] product_i, product_q;
    reg signed [16:0] w2_i, w2_q, w3_i, w3_q, w4_i, w4_q, w5_i, w5_q;  // w at each stage
    reg signed [34:0] power;
    reg [2*WIDTH-1:0] low, high;
    reg [BLEND_BITS-1:0] blend;
    reg signed [WIDTH-1:0] gain_i, gain_q;
    reg signed [15:0] u_i, u_q;

    // An equaliser's peaks may pass the table's end. Its table is saturated from a quarter of the
    // way on, where only the phase of w matters, so such a w is halved.
    wire halve = LAGS > 1 && |power[34:POWER_BITS];
    wire [34:0] folded = halve ? power >> 2 : power;
    wire [POWER_BITS-1:0] place =
        |folded[34:POWER_BITS] ? {POWER_BITS{1'b1}} : folded[0+:POWER_BITS];
    wire [ADDRESS_BITS-1:0] entry = place[POWER_BITS-1-:ADDRESS_BITS];
    wire [ADDRESS_BITS-1:0] next_entry = &entry ? entry : entry + 1'b1;

    always @(posedge clk) begin
        // 2: w
        w2_i <= narrow(sum_i[0], 17);
        w2_q <= narrow(sum_q[0], 17);
        // 3: the power
        power <= w2_i * w2_i + w2_q * w2_q;
        {w3_i, w3_q} <= {w2_i, w2_q};
        // 4: the two entries around it
        low <= lut[entry];
        high <= lut[next_entry];
        blend <= place[POWER_BITS-ADDRESS_BITS-1-:BLEND_BITS];
        w4_i <= w3_i >>> halve;
        w4_q <= w3_q >>> halve;
        // 5: the gain between them
        gain_i <= between(low[0+:WIDTH], high[0+:WIDTH], blend);
        gain_q <= between(low[WIDTH+:WIDTH], high[WIDTH+:WIDTH], blend);
        {w5_i, w5_q} <= {w4_i, w4_q};
        // 6, 7: u
        product_i <= w5_i * gain_i - w5_q * gain_q;
        product_q <= w5_i * gain_q + w5_q * gain_i;
        u_i <= narrow(product_i, 16);
        u_q <= narrow(product_q, 16);
    end

    // 8, 9: the image and the carrier
    localparam integer SPARE_BITS = 16 - DAC_BITS;
    localparam signed [33:0] DAC_STEP = 1 << SPARE_BITS;

    // u - mirrored + shift, rounded to the DAC's bits with halves going up, and saturated.
    function signed [15:0] corrected(
        input signed [15:0] u, input signed [33:0] mirrored, input signed [15:0] shift
    );
        reg signed [33:0] value;
        begin
            value = u - ((mirrored + 16384) >>> 15) + shift + (DAC_STEP >>> 1);
            corrected = (value > 32767 ? 32767 : value < -32768 ? -32768 : value) & -DAC_STEP;
        end
    endfunction

    generate
        if (CORRECT_IQ) begin : iq
            wire signed [15:0] a_i = tx_image[0+:16], a_q = tx_image[16+:16];
            reg signed [33:0] mirrored_i, mirrored_q;
            reg signed [15:0] u8_i, u8_q, dac_i, dac_q;
            always @(posedge clk) begin
                mirrored_i <= u_i * a_i + u_q * a_q;
                mirrored_q <= u_i * a_q - u_q * a_i;
                {u8_i, u8_q} <= {u_i, u_q};
                dac_i <= corrected(u8_i, mirrored_i, offset[0+:16]);
                dac_q <= corrected(u8_q, mirrored_q, offset[16+:16]);
            end
            assign {out_i, out_q} = {dac_i, dac_q};
        end else begin : plain
            assign {out_i, out_q} = {u_i, u_q};
        end
    endgenerate
endmodule

`default_nettype wire
