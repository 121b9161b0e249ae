// Checks a request's checksums, and turns its headers into those of the reply,
// as dataplane/frame does. Sums are of words in the machine's byte order.

#pragma once

#include "admit.h"

#define HOP_LIMIT 64

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

static __always_inline __u64 halves(__u64 word) { return (word & 0xffffffff) + (word >> 32); }

// The functions below reach the IP header backwards from the UDP header.

// pseudo_sum returns the sum of the pseudo-header, but for its length.
static __always_inline __u64 pseudo_sum(struct udphdr *udp, int v6)
{
	__u64 *addrs = (__u64 *)udp, sum = bpf_htons(IPPROTO_UDP) + halves(addrs[-1]);
	if (v6)
		sum += halves(addrs[-2]) + halves(addrs[-3]) + halves(addrs[-4]);
	return sum;
}

static __always_inline int ipv4_intact(struct udphdr *udp)
{
	__u32 *word = (__u32 *)udp;
	return fold((__u64)word[-5] + word[-4] + word[-3] + word[-2] + word[-1]) == 0xffff;
}

// turn addresses a frame to its sender. len and sum are of the UDP payload.
static __always_inline void turn(struct ethhdr *eth, struct udphdr *udp, int v6, __u32 len, __u64 sum)
{
	__u16 *mac = (__u16 *)eth;
#pragma unroll
	for (int i = 0; i < ETH_ALEN / 2; i++) {
		__u16 ours = mac[i];
		mac[i] = mac[i + ETH_ALEN / 2];
		mac[i + ETH_ALEN / 2] = ours;
	}

	__be16 udp_len = bpf_htons(sizeof(*udp) + len), port = udp->dest;
	__u16 check = ~fold(sum + pseudo_sum(udp, v6) + port + udp->source + 2 * (__u64)udp_len);
	udp->dest = udp->source;
	udp->source = port;
	udp->len = udp_len;
	udp->check = check ?: 0xffff; // zero would mean that there is no checksum

	if (v6) {
		struct ipv6hdr *ip = (struct ipv6hdr *)udp - 1;
		__u64 *addrs = (__u64 *)udp - 4, high = addrs[0], low = addrs[1];
		addrs[0] = addrs[2];
		addrs[1] = addrs[3];
		addrs[2] = high;
		addrs[3] = low;
		*(__be32 *)ip = bpf_htonl(6 << 28);
		ip->payload_len = udp_len;
		ip->hop_limit = HOP_LIMIT;
		return;
	}
	// Routers may fragment the reply, so each needs an id of its own.
	__u32 *word = (__u32 *)udp - 5, from = word[3], to = word[4];
	__u32 first = bpf_htonl(0x45 << 24 | (sizeof(struct iphdr) + sizeof(*udp) + len));
	__u32 second = bpf_get_prandom_u32() & bpf_htonl(0xffff0000);
	__u32 third = bpf_htonl(HOP_LIMIT << 24 | IPPROTO_UDP << 16);
	word[0] = first;
	word[1] = second;
	word[2] = third;
	word[3] = to;
	word[4] = from;
	((struct iphdr *)word)->check = ~fold((__u64)first + second + third + from + to);
}
