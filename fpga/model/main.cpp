// The Verilator model as a process. It obeys the commands on its standard input
// until that ends; fpga/internal/model is the other side. A command is a letter
// and its arguments, which are little-endian 32-bit numbers unless marked.
//
//	W address value         write a register
//	R address               read a register; answers with the value
//	F user[16] n bytes[n]   queue a frame at the input
//	K milliseconds          let time pass without cycles
//	T seed latency jitter source sink memory    set the Timing
//	S cycles                settle; answers with cycle[8] and a count of frames,
//	                        then for each: cycle[8] user[16] n bytes[n]

#include "bench.h"

namespace {

void get(void *to, size_t n)
{
	if (fread(to, 1, n, stdin) != n)
		fail("a command was cut short");
}

template <class T> T get()
{
	T value;
	get(&value, sizeof value);
	return value;
}

template <class T> void put(const T &value) { fwrite(&value, sizeof value, 1, stdout); }

Frame get_frame()
{
	Frame f;
	get(f.user.data(), f.user.size());
	uint32_t n = get<uint32_t>();
	if (n == 0 || n > 0xffff)
		fail("a frame must have 1 to 65535 bytes");
	f.bytes.resize(n);
	get(f.bytes.data(), n);
	return f;
}

void put_output(Bench &bench)
{
	put(bench.cycle);
	put<uint32_t>(bench.output.size());
	for (const Frame &f : bench.output) {
		put(f.cycle);
		put(f.user);
		put<uint32_t>(f.bytes.size());
		fwrite(f.bytes.data(), 1, f.bytes.size(), stdout);
	}
	bench.output.clear();
}

} // namespace

int main()
{
	// Registers that the reset leaves alone start as noise.
	Verilated::randReset(2);
	Verilated::randSeed(1);
	Verilated::defaultContextp()->threads(1);
	Bench bench;
	for (int command; (command = getchar()) != EOF; fflush(stdout)) {
		switch (command) {
		case 'W': {
			uint32_t addr = get<uint32_t>();
			bench.write(addr, get<uint32_t>());
			break;
		}
		case 'R':
			put(bench.read(get<uint32_t>()));
			break;
		case 'F':
			bench.input.push_back(get_frame());
			break;
		case 'K':
			bench.skip(get<uint32_t>());
			break;
		case 'T':
			bench.set_timing(get<Timing>());
			break;
		case 'S':
			bench.settle(get<uint32_t>());
			put_output(bench);
			break;
		default:
			fail("unknown command");
		}
	}
}
