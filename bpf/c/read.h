// Recognises a read of one key, written exactly as client libraries write it.
// Whatever differs by a byte is left to a worker, so nothing is refused here.

#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_KEY 250
#define BINARY_HEADER 24
#define MAX_READ (BINARY_HEADER + MAX_KEY)

// The same list, in the same order, is in hot.go.
enum dialect { GET, GETS, BINARY, RESP, DIALECTS };

struct read {
	__u64 key_at, key_len, dialect;
};

// opaque hides a number's history from the compiler, which would otherwise drop
// or move the checks that the verifier wants to see.
static __always_inline __u64 opaque(__u64 n)
{
	asm volatile("" : "+r"(n));
	return n;
}

#define TEXT2(a, b) bpf_htons((a) << 8 | (b))
#define TEXT4(a, b, c, d) bpf_htonl((a) << 24 | (b) << 16 | (c) << 8 | (d))
#define CRLF TEXT2('\r', '\n')

// resp_key_at checks "*2\r\n$3\r\nGET\r\n$<length>\r\n" against the length of the
// request, and returns where the key starts, or zero.
static __always_inline __u64 resp_key_at(__u8 *body, __u64 len, void *end)
{
	if ((void *)body + 20 > end)
		return 0;
	__u32 *word = (__u32 *)body;
	if (word[1] != TEXT4('$', '3', '\r', '\n') || (word[2] | TEXT4(' ', ' ', ' ', 0)) != TEXT4('g', 'e', 't', '\r') ||
	    *(__u16 *)(body + 12) != TEXT2('\n', '$'))
		return 0;
	__u32 a = body[14] - '0', b = body[15] - '0', c = body[16] - '0';
	if (a - 1 > 8)
		return 0;
	if (*(__u16 *)(body + 15) == CRLF)
		return len == 17 + a + 2 ? 17 : 0;
	if (b <= 9 && *(__u16 *)(body + 16) == CRLF)
		return len == 18 + 10 * a + b + 2 ? 18 : 0;
	if (b <= 9 && c <= 9 && *(__u16 *)(body + 17) == CRLF)
		return len == 19 + 100 * a + 10 * b + c + 2 ? 19 : 0;
	return 0;
}

// binary_key_at wants no extras, data type, vbucket, value or CAS.
static __always_inline __u64 binary_key_at(__u8 *body, __u64 len, void *end)
{
	if ((void *)body + BINARY_HEADER > end)
		return 0;
	__u32 *word = (__u32 *)body, key_len = len - BINARY_HEADER;
	if (word[0] != bpf_htonl(0x80000000 | key_len) || word[2] != bpf_htonl(key_len) || word[1] | word[4] | word[5])
		return 0;
	return BINARY_HEADER;
}

// parse_read does not look inside a text key. Entries say whether theirs has a
// space or a line feed, with which the request would mean something else.
static __always_inline int parse_read(__u8 *body, __u64 len, void *end, struct read *r)
{
	if ((void *)body + sizeof("get k\r\n") - 1 > end)
		return 0;
	__u64 key_at, after = 2;
	__u32 first = *(__u32 *)body;
	if (first == TEXT4('g', 'e', 't', ' ')) {
		r->dialect = GET;
		key_at = 4;
	} else if (first == TEXT4('g', 'e', 't', 's') && body[4] == ' ') {
		r->dialect = GETS;
		key_at = 5;
	} else if (first == TEXT4('*', '2', '\r', '\n')) {
		r->dialect = RESP;
		key_at = resp_key_at(body, len, end);
	} else if (body[0] == 0x80) {
		r->dialect = BINARY;
		key_at = binary_key_at(body, len, end);
		after = 0;
	} else {
		return 0;
	}
	__u8 *line_end = body + len - 2;
	if (!key_at || (void *)line_end + 2 > end || (after && *(__u16 *)line_end != CRLF))
		return 0;
	__u64 less_one = opaque(len - key_at - after - 1);
	if (less_one >= MAX_KEY)
		return 0;
	r->key_at = key_at;
	r->key_len = less_one + 1;
	return 1;
}
