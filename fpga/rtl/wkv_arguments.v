`include "wkv_defs.vh"

// Aligns the parser's runs into a ticket's argument words, hashes them, and
// queues the jobs. A hash is the CRC-32 of a part with its padding.
module wkv_arguments (
    input  wire             clk,
    input  wire             reset,

    input  wire             append,
    input  wire             flush,
    input  wire [255:0]     run,
    input  wire [4:0]       run_from,
    input  wire [5:0]       run_to,
    input  wire [9:0]       run_part,
    input  wire             parsed_valid, // comes with a flush
    input  wire [`J_PARSED] parsed,

    input  wire             read,
    input  wire [9:0]       read_addr,
    output wire [255:0]     read_data,

    output wire             job_valid,
    output wire [`JOB]      job,
    input  wire             job_pop
);
  wire         word_valid, flushed, completes;
  wire [255:0] word;
  wire [9:0]   part;
  wire [31:0]  crc;

  wkv_packer #(.TAG_BITS(11)) packer (
      .clk(clk), .reset(reset), .append(append), .flush(flush), .data(run),
      .from(run_from), .count(run_to - {1'b0, run_from}), .tag({parsed_valid, run_part}),
      .word_valid(word_valid), .word(word), .flushed(flushed), .word_tag({completes, part}));

  reg [3:0]  words;
  reg        hashed, completed, was_key, after_key;
  reg [31:0] key_hash, inner_hash;

  wkv_ram arguments (
      .clk(clk), .write(word_valid), .write_addr(part | {6'd0, words}), .write_data(word),
      .read(read), .read_addr(read_addr), .read_data(read_data));

  // No word follows a flush at once, since punctuation lies between the parts.
  wkv_crc32 crc32 (.clk(clk), .restart(hashed || reset), .valid(word_valid), .data(word), .crc(crc));

  always @(posedge clk) begin
    if (word_valid) words <= words + 1'b1;
    if (flushed) words <= 0;
    {hashed, completed, was_key} <= {flushed, completes, part[4:0] == `AT_KEY};
    if (hashed && !completed) begin
      after_key <= was_key;
      if (was_key) key_hash <= crc;
      else if (after_key) inner_hash <= crc;
    end
    if (reset) {words, hashed, completed} <= 0;
  end

  wire unused_valid;

  wkv_ticket_queue #(.WIDTH(111)) parsed_jobs (
      .clk(clk), .reset(reset), .push(parsed_valid), .in(parsed),
      .valid(unused_valid), .out(job[`J_PARSED]), .pop(job_pop));

  wkv_ticket_queue #(.WIDTH(64)) hashes (
      .clk(clk), .reset(reset), .push(completed), .in({inner_hash, key_hash}),
      .valid(job_valid), .out({job[`J_INNER_HASH], job[`J_KEY_HASH]}), .pop(job_pop));
endmodule
