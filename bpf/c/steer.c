// The steering program. It hands UDP requests for the served addresses to the
// AF_XDP socket of their queue, and leaves all else to the kernel.
//
// After a live restart a newer binary drives the program that an older one
// loaded. So the layouts of the maps and the numbers of the reasons are fixed.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_FRAME 1792 // what a 2 KiB chunk holds after the kernel's headroom
#define MAX_TAGS 2
#define FRAGMENT_BITS 0x3fff
#define COUNTER_ROWS 64

// The same list, in the same order, is in counters.go.
enum reason {
	REDIRECTED,
	PASS_NOT_UDP,
	PASS_OTHER_SERVICE,
	PASS_OTHER_MAC,
	PASS_FRAGMENT,
	PASS_IP_OPTIONS,
	PASS_OVERSIZED,
	PASS_MALFORMED,
	PASS_UNBOUND_QUEUE,
	DROP_BAD_SOURCE,
	DROP_NOT_ALLOWED,
};

// In both keys an IPv4 address fills the first four bytes of addr.
struct service {
	__u8 addr[16];
	__u8 port[2]; // zero: any
	__u16 version;
} __attribute__((aligned(4)));

struct source {
	__u32 bits; // of version and addr together
	__u32 version;
	__u8 addr[16];
};

struct station {
	__u8 mac[ETH_ALEN];
} __attribute__((aligned(2)));

// Whole cache lines, with room for more reasons.
struct row {
	__u64 count[32];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4096);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct service);
	__type(value, struct station);
} services SEC(".maps");

// The longest match decides: 1 allows, and 0 marks an address that no host has.
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, 65536);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct source);
	__type(value, __u8);
} sources SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1); // the loader sets the number of queues
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

// A row for each queue. Per-CPU maps cannot be mapped, and a mapping is what
// lets a process read its counters after it has dropped its privileges.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, COUNTER_ROWS);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct row);
} counters SEC(".maps");

// What the headers say of a packet.
struct request {
	struct service service;
	struct source source;
	struct udphdr *udp;
	__u32 frame_len; // by the IP header; a jumbo frame is longer than we can see
	int bad_source;
};

// Each step returns REDIRECTED if it has no objection.

static __always_inline enum reason parse_ipv4(struct iphdr *ip, void *end, struct request *r)
{
	if ((void *)(ip + 1) > end || ip->version != 4 || ip->ihl < 5)
		return PASS_MALFORMED;
	if (ip->protocol != IPPROTO_UDP)
		return PASS_NOT_UDP;
	if (ip->frag_off & bpf_htons(FRAGMENT_BITS))
		return PASS_FRAGMENT;
	if (ip->ihl != 5)
		return PASS_IP_OPTIONS;

	r->service.version = r->source.version = 4;
	r->source.bits = 32 + 32;
	*(__u32 *)r->service.addr = ip->daddr;
	*(__u32 *)r->source.addr = ip->saddr;
	r->udp = (void *)(ip + 1);
	r->frame_len += bpf_ntohs(ip->tot_len);

	// "This network", loopback, multicast and broadcast.
	__u32 from = bpf_ntohl(ip->saddr);
	r->bad_source = from >> 24 == 0 || from >> 24 == 127 || from >> 28 == 0xe || from == 0xffffffff;
	return REDIRECTED;
}

static __always_inline enum reason parse_ipv6(struct ipv6hdr *ip, void *end, struct request *r)
{
	if ((void *)(ip + 1) > end || ip->version != 6)
		return PASS_MALFORMED;
	switch (ip->nexthdr) {
	case IPPROTO_UDP:
		break;
	case IPPROTO_FRAGMENT:
		return PASS_FRAGMENT;
	case IPPROTO_HOPOPTS:
	case IPPROTO_ROUTING:
	case IPPROTO_DSTOPTS:
		return PASS_IP_OPTIONS;
	default:
		return PASS_NOT_UDP;
	}

	r->service.version = r->source.version = 6;
	r->source.bits = 32 + 128;
	*(struct in6_addr *)r->service.addr = ip->daddr;
	*(struct in6_addr *)r->source.addr = ip->saddr;
	r->udp = (void *)(ip + 1);
	r->frame_len += sizeof(*ip) + bpf_ntohs(ip->payload_len);

	// Multicast, and ::/64 with its unspecified, loopback and mapped addresses.
	r->bad_source = ip->saddr.s6_addr[0] == 0xff || !(ip->saddr.s6_addr32[0] | ip->saddr.s6_addr32[1]);
	return REDIRECTED;
}

static __always_inline enum reason parse(struct ethhdr *eth, void *end, struct request *r)
{
	__be16 *type = (void *)eth + 2 * ETH_ALEN;

	// Any IP packet is longer than the tags that could precede it.
	if ((void *)(eth + 1) + 4 * MAX_TAGS > end)
		return PASS_MALFORMED;
	r->frame_len = sizeof(*eth);
#pragma unroll
	for (int i = 0; i < MAX_TAGS; i++) {
		if (*type != bpf_htons(ETH_P_8021Q) && *type != bpf_htons(ETH_P_8021AD))
			break;
		type += 2;
		r->frame_len += 4;
	}
	if (*type == bpf_htons(ETH_P_IP))
		return parse_ipv4((void *)(type + 1), end, r);
	if (*type == bpf_htons(ETH_P_IPV6))
		return parse_ipv6((void *)(type + 1), end, r);
	return PASS_NOT_UDP;
}

// admit decides whether a packet is a request that the fast path may answer.
static __always_inline enum reason admit(struct ethhdr *eth, void *end, struct request *r)
{
	enum reason why = parse(eth, end, r);
	if (why != REDIRECTED)
		return why;
	if ((void *)(r->udp + 1) > end)
		return PASS_MALFORMED;

	*(__be16 *)r->service.port = r->udp->dest;
	struct station *us = bpf_map_lookup_elem(&services, &r->service);
	if (!us) {
		*(__be16 *)r->service.port = 0;
		us = bpf_map_lookup_elem(&services, &r->service);
	}
	if (!us)
		return PASS_OTHER_SERVICE;
	__u16 *want = (__u16 *)us->mac, *got = (__u16 *)eth->h_dest;
	if ((want[0] ^ got[0]) | (want[1] ^ got[1]) | (want[2] ^ got[2]))
		return PASS_OTHER_MAC;

	if (r->bad_source || eth->h_source[0] & 1 || !r->udp->source)
		return DROP_BAD_SOURCE;
	__u8 *allowed = bpf_map_lookup_elem(&sources, &r->source);
	if (!allowed)
		return DROP_NOT_ALLOWED;
	if (!*allowed)
		return DROP_BAD_SOURCE;

	__u32 visible = end - (void *)eth;
	if (r->frame_len > MAX_FRAME || visible > MAX_FRAME)
		return PASS_OVERSIZED;
	if (r->frame_len > visible)
		return PASS_MALFORMED;
	return REDIRECTED;
}

// deliver takes an admitted request to whoever answers it.
static __always_inline enum reason deliver(struct xdp_md *ctx)
{
	if (bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_PASS) != XDP_REDIRECT)
		return PASS_UNBOUND_QUEUE;
	return REDIRECTED;
}

SEC("xdp.frags")
int wirekv_steer(struct xdp_md *ctx)
{
	struct request r = {};
	enum reason why = admit((void *)(long)ctx->data, (void *)(long)ctx->data_end, &r);
	if (why == REDIRECTED)
		why = deliver(ctx);

	// In generic mode several CPUs can serve one queue at once.
	__u32 queue = ctx->rx_queue_index % COUNTER_ROWS;
	struct row *row = bpf_map_lookup_elem(&counters, &queue);
	if (row)
		__sync_fetch_and_add(&row->count[why], 1);

	switch (why) {
	case REDIRECTED:
		return XDP_REDIRECT;
	case DROP_BAD_SOURCE:
	case DROP_NOT_ALLOWED:
		return XDP_DROP;
	default:
		return XDP_PASS;
	}
}
