// Plays input.txt, lines of "I Q", through one antenna's datapath and prints the DAC words.
// It reads coefficients.mem and LUT_FILE, and tx_images.mem and offsets.mem if the export has them.
// With USE_PORT it loads the table through the write port.
module tx_lut_tb;
    parameter integer DEPTH = 1024, WIDTH = 16, FRACTION_BITS = 13;
    parameter integer LAGS = 1, CORRECT_IQ = 1, DAC_BITS = 16;
    parameter integer ANTENNAS = 8, ANTENNA = 0, USE_PORT = 0;
    parameter LUT_FILE = "lut_000.mem";

    reg clk = 0, reset = 1, lut_write = 0, in_valid = 1;
    reg [2*WIDTH*LAGS-1:0] coefficients[0:ANTENNAS-1];
    reg [2*WIDTH-1:0] entries[0:DEPTH-1];
    reg [31:0] tx_images[0:ANTENNAS-1], offsets[0:ANTENNAS-1];
    reg [$clog2(DEPTH)-1:0] address;
    reg signed [15:0] in_i, in_q;
    wire out_valid;
    wire signed [15:0] out_i, out_q;
    integer file, n;

    tx_lut #(
        .DEPTH(DEPTH), .WIDTH(WIDTH), .FRACTION_BITS(FRACTION_BITS),
        .LUT_FILE(USE_PORT ? "" : LUT_FILE),
        .LAGS(LAGS), .CORRECT_IQ(CORRECT_IQ), .DAC_BITS(DAC_BITS)
    ) datapath (
        .clk(clk), .reset(reset), .coefficient(coefficients[ANTENNA]),
        .lut_write(lut_write), .lut_address(address), .lut_data(entries[address]),
        .in_valid(in_valid), .in_i(in_i), .in_q(in_q),
        .out_valid(out_valid), .out_i(out_i), .out_q(out_q),
        .tx_image(tx_images[ANTENNA]), .offset(offsets[ANTENNA])
    );

    task tick;
        begin
            #1 clk = 1;
            #1 clk = 0;
            if (out_valid) $display("%0d %0d", out_i, out_q);
        end
    endtask

    initial begin
        $readmemh("coefficients.mem", coefficients);
        $readmemh(LUT_FILE, entries);
        {tx_images[ANTENNA], offsets[ANTENNA]} = 0;
        file = $fopen("offsets.mem", "r");
        if (file) begin
            $fclose(file);
            $readmemh("tx_images.mem", tx_images);
            $readmemh("offsets.mem", offsets);
        end
        tick;  // reset must drop this sample
        {reset, in_valid} = 0;
        for (n = 0; USE_PORT && n < DEPTH; n = n + 1) begin
            lut_write = 1;
            address = n;
            tick;
        end
        lut_write = 0;
        file = $fopen("input.txt", "r");
        for (n = 0; $fscanf(file, "%d %d", in_i, in_q) == 2; n = n + 1) begin
            in_valid = 1;
            tick;
            in_valid = 0;
            if (n % 5 == 0) tick;  // a gap now and then
        end
        repeat (16) tick;
    end
endmodule
