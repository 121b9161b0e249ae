// The hot cache: an array that Go maps and writes, and that the program only
// reads, but for one mark. internal/offload/kernel/layout.go is the other half.
//
// A key's hash picks a block, a bucket in it, and a tag:
//
//	block  | entries, in cells of 32 bytes: 60 KiB | 64 buckets: 4 KiB |
//	bucket | 7 slots | 7 marks |
//	slot   | tag:16 | first cell:16 | version:29 | its own place:3 |, or zero
//
// Go clears a slot before it touches the entry's cells, and never publishes the
// same slot twice. So if a slot is the same after the entry has been read as it
// was before, the entry was whole and current in between. Until then nothing in
// an entry can be trusted, not even its lengths.

#pragma once

#include "read.h"

#define CELL 32
#define HEAP (60 << 10)
#define BUCKETS 64
#define WAYS 7

struct bucket {
	__u64 slot[WAYS];
	__u8 served[8]; // raised by the program, reset by Go
};

// The buckets come last, where they keep a read of a torn entry inside the block.
struct block {
	__u8 heap[HEAP];
	struct bucket buckets[BUCKETS];
};

// An entry's text is the reply to get, then what gets adds to its first line:
//
//	VALUE <key> <flags> <size>\r\n<value>\r\nEND\r\n <cas>
//	                   ^size_at   ^line_len + 2
struct entry {
	__u64 deadline; // on CLOCK_BOOTTIME, or zero
	__be64 cas;
	__be32 flags;
	__u16 sum[DIALECTS]; // of each reply, for its checksum; without binary's opaque
	__u16 value_len, line_len, size_at;
	__u8 key_len, cas_len;
	__u8 dialects; // in which the key can be written
	__u8 unused[3];
	__u8 text[];
};

#define KEY_AT (sizeof("VALUE ") - 1)

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1); // the loader sets the number of blocks
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(key_size, sizeof(__u32));
	__uint(value_size, sizeof(struct block));
} hot SEC(".maps");

// Set by the loader.
const volatile __u32 hot_blocks = 1;
const volatile __u32 loads_reorder = 1; // on this kind of CPU

// A find is an entry, and the way to tell later that it is still current.
struct find {
	struct entry *entry;
	volatile __u64 *slot;
	volatile __u8 *served;
	__u64 seen;
};

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * 0x9e3779b97f4a7c15;
	return hash ^ hash >> 32;
}

// last_word returns the last eight bytes of a key, which may overlap the word
// before. If the key is shorter, what precedes it is shifted out.
static __always_inline __u64 last_word(__u8 *from, __u64 len)
{
	__u64 word = bpf_be64_to_cpu(*(__u64 *)from);
	return len < 8 ? word << (64 - 8 * len) : word;
}

// The loops over a key are global functions, which the verifier checks once each.
// Inlined, they would multiply its paths by the lengths of a key.

// key_in returns a key in the frame, or NULL.
static __always_inline __u8 *key_in(struct xdp_md *ctx, __u64 at, __u64 len, __u64 *last)
{
	if (at < 8 || at > 256 || len > MAX_KEY)
		return NULL;
	__u8 *data = (void *)(long)ctx->data, *tail = data + opaque(at + len - 8);
	if ((void *)tail + 8 > (void *)(long)ctx->data_end)
		return NULL;
	*last = last_word(tail, len);
	return data + at;
}

__noinline __u64 hash_key(struct xdp_md *ctx, __u64 at, __u64 len)
{
	__u64 last;
	__u8 *key = key_in(ctx, at, len, &last), *end = (void *)(long)ctx->data_end;
	if (!key)
		return 0;
	__u64 hash = mix(len, last);
#pragma unroll
	for (int i = 0; i < MAX_KEY - 8; i += 8) {
		if (i + 8 >= opaque(len) || key + i + 8 > end)
			break;
		hash = mix(hash, *(__u64 *)(key + i));
	}
	return mix(hash, 0);
}

// An entry's key, with the word before it.
struct stored_key {
	__u8 before[8], key[MAX_KEY];
};

__noinline int same_key(struct xdp_md *ctx, __u64 at, __u64 len, struct stored_key *stored)
{
	__u64 last;
	__u8 *key = key_in(ctx, at, len, &last), *end = (void *)(long)ctx->data_end;
	if (!key || !stored)
		return 0;
	__u64 differ = last_word((__u8 *)stored + len, len) ^ last;
#pragma unroll
	for (int i = 0; i < MAX_KEY - 8; i += 8) {
		if (i + 8 >= opaque(len) || key + i + 8 > end)
			break;
		differ |= *(__u64 *)(key + i) ^ *(__u64 *)(stored->key + i);
	}
	return !differ;
}

// look_up finds the entry that seems to be that of a key in the frame.
static __always_inline int look_up(struct xdp_md *ctx, __u64 key_at, __u64 len, struct find *f)
{
	__u64 hash = hash_key(ctx, key_at, len);
	__u32 number = (hash >> 32) * hot_blocks >> 32;
	struct block *block = bpf_map_lookup_elem(&hot, &number);
	if (!block)
		return 0;
	struct bucket *bucket = &block->buckets[(hash >> 16) % BUCKETS];
	__u64 tag = (hash & 0xffff) | 1, way;
#pragma unroll
	for (way = 0; way < WAYS; way++) {
		f->seen = ((volatile __u64 *)bucket->slot)[way];
		if (f->seen >> 48 == tag)
			break;
	}
	__u64 at = opaque((f->seen >> 32 & 0xffff) * CELL);
	if (way == WAYS || at > HEAP - 2 * CELL)
		return 0;
	// Taken from a slot's bits, so that the verifier follows one path and not seven.
	way = opaque(f->seen) & 7;
	f->slot = (volatile __u64 *)bucket + way;
	f->served = &bucket->served[way];
	f->entry = (void *)block + at;
	return f->entry->key_len == len && same_key(ctx, key_at, len, (void *)f->entry->text + KEY_AT - 8);
}

// current reports whether all that was read of the entry holds. It pairs with
// the atomic stores of slots in Go. The entry's address depends on the first load
// of the slot, which orders that load; this one needs a barrier.
static __always_inline int current(struct find *f)
{
	if (loads_reorder) {
		__u64 any = 0;
		opaque(__sync_fetch_and_add(&any, 1)); // fully ordered, since it fetches
	}
	asm volatile("" ::: "memory");
	return *f->slot == f->seen;
}
