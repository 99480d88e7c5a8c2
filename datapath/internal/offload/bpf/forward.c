// Forwards cached flows in the kernel. The Go switch is this program's twin: it
// decides every flow, and gets every packet that the program does not handle.
//
// A packet is looked up under each mask of its source. At a stateful layer its
// connection says from which source to go on. The flows' rewrites add up to one, after which
// it is put into or taken out of VXLAN or passed on to the next tunnel, and redirected. It is
// not changed before the last point at which it can still be handed to Go. Its connections
// may be, and Go then takes it for a retransmission.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/pkt_cls.h>
#include <linux/udp.h>
#include <stdbool.h>
#include <stddef.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "key.h"
#include "track.h"

// Set by the agent before it loads the program.
volatile const __be32 tunnel_ip;
volatile const __u16 first_source_port;
volatile const __u32 egress_mark; // lets a packet past a port's egress filter

#define MAX_MASKS 16
#define MAX_FLOWS 5 // of one packet: its first, and one for each stateful layer
#define VXLAN_PORT 4789
#define VXLAN_HAS_VNI 0x08
#define ADJ_ROOM_DECAP_L3_IPV6 (1ULL << 8) // since Linux 6.3

// A source is a port's ifindex, a sender's address << 32 | a label, or a stage | a state.
struct source {
	__u32 miss_ifindex; // a port's TAP to the Go switch
	__u32 mask_count;
	struct key masks[MAX_MASKS]; // with the mask's id in place of in_port
};

struct flow_key {
	__u64 source;
	struct key masked;
};

enum action_kind { ACTION_DROP, ACTION_PORT, ACTION_PEER, ACTION_TUNNEL, ACTION_STAGE };

struct action {
	enum action_kind kind;
	__u32 ifindex;
	__u32 max_frame;
	__be32 host;
	__u32 label; // or the stage: 1 << 31 | zone << 4 | inbound << 3
	__u16 rewrites;
	__u16 passes; // its source is a stage, which lets the packet through
	__u64 guest_mac; // for ACTION_PEER
};

struct flow {
	__u64 source; // first, for the check in forward
	struct action action;
	struct key set_mask, set_value;
	__u64 packets, bytes;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 16);
	__type(key, __u64);
	__type(value, struct source);
} weft_sources SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 17);
	__type(key, struct flow_key);
	__type(value, struct flow);
} weft_flows SEC(".maps");

struct tunnel {
	struct iphdr ip;
	struct udphdr udp;
	__be32 flags, vni;
};

// A journey is a packet on its way through flows. It is too large for the stack. Its steps
// are global functions, which the verifier checks once each, and not for every way to them.
struct journey {
	struct packet p;
	struct key key;       // as rewritten so far
	struct action action; // of the last flow
	struct query query;   // at the last stage
	__u32 at;             // where the frame starts: 0, or OVERHEAD in a tunnel
	bool summed;          // the tunnel's UDP header has a checksum
	bool rewritten;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct journey);
} weft_journeys SEC(".maps");

// What VXLAN adds to a frame.
#define OVERHEAD (ETH_HLEN + sizeof(struct tunnel))

// forward's result for a packet that it left untouched.
#define MISS TC_ACT_UNSPEC

static __always_inline __u16 ip_checksum(const struct iphdr *ip)
{
	const __u32 *w = (const void *)ip;
	__u64 sum = (__u64)w[0] + w[1] + w[2] + w[3] + w[4];

	sum = (sum >> 16) + (sum & 0xffff);
	sum = (sum >> 16) + (sum & 0xffff);
	return ~(sum + (sum >> 16));
}

static __noinline struct flow *lookup(__u64 id, const struct key *key)
{
	struct source *source = bpf_map_lookup_elem(&weft_sources, &id);
	struct flow_key probe = { .source = id };

	for (int m = 0; source && m < MAX_MASKS && m < source->mask_count; m++) {
		for (int i = 0; i < KEY_WORDS; i++)
			probe.masked.w[i] = key->w[i] & source->masks[m].w[i];
		struct flow *flow = bpf_map_lookup_elem(&weft_flows, &probe);
		if (flow)
			return flow;
	}
	return NULL;
}

enum outcome { FOUND, NOT_FOUND, REFUSED };

// follow takes a flow, and adds it to flows.
static __always_inline bool follow(struct journey *j, __u64 id, struct flow **flows)
{
	struct flow *flow = lookup(id, &j->key);
	if (!flow)
		return false;
	j->action = flow->action;
	if (j->action.rewrites) {
		j->rewritten = true;
		for (int i = 0; i < KEY_WORDS; i++)
			j->key.w[i] = (j->key.w[i] & ~flow->set_mask.w[i]) | flow->set_value.w[i];
	}
	*flows = flow;
	// A hash map reuses a deleted element at once. If that has just happened,
	// what we copied may be another tenant's.
	asm volatile("" ::: "memory");
	return *(volatile __u64 *)&flow->source == id;
}

__noinline int begin(struct __sk_buff *skb, struct journey *j)
{
	if (!j || !parse(skb, j->at, &j->p))
		return false;
	// Over a virtual underlay, a run of tunnel packets can come as one. Each has its own verdict.
	if (j->at && skb->gso_size && !j->p.exact)
		return false;
	j->key = j->p.key, j->rewritten = false;
	return true;
}

// track returns the packet's state at the stage that it has reached, or -1 to leave it to Go.
__noinline int track(struct journey *j)
{
	if (!j || !query_of(&j->query, &j->p, &j->key, j->action.label << 1 >> 5, j->action.label & 8))
		return -1;
	return look(&j->query);
}

static __always_inline enum outcome decide(struct journey *j, __u64 id, struct flow **flows)
{
	if (!follow(j, id, &flows[0]))
		return NOT_FOUND;
#pragma unroll
	for (int i = 1; i < MAX_FLOWS; i++) {
		if (j->action.kind != ACTION_STAGE)
			return FOUND;
		int state = track(j);
		if (state < 0 || !follow(j, j->action.label | (state & ~SETTLED), &flows[i]))
			return NOT_FOUND;
		if (j->action.passes && !(state & SETTLED) && !pass(&j->query))
			return REFUSED;
	}
	return j->action.kind == ACTION_STAGE ? NOT_FOUND : FOUND;
}

static __always_inline bool grow(struct __sk_buff *skb)
{
	// This fails for a packet that is in a guest's own tunnel already.
	return !bpf_skb_adjust_room(skb, OVERHEAD, BPF_ADJ_ROOM_MAC,
				    BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 |
				    BPF_F_ADJ_ROOM_ENCAP_L4_UDP | BPF_F_ADJ_ROOM_ENCAP_L2_ETH |
				    BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN));
}

static __always_inline bool shrink(struct __sk_buff *skb, bool ipv6)
{
	return !bpf_skb_adjust_room(skb, -(__s32)OVERHEAD, BPF_ADJ_ROOM_MAC,
				    BPF_F_ADJ_ROOM_FIXED_GSO | (ipv6 ? ADJ_ROOM_DECAP_L3_IPV6 : 0));
}

static __always_inline int to_tunnel(struct __sk_buff *skb, const struct action *action, __u8 entropy)
{
	struct tunnel t = {
		.ip = {
			.version = 4,
			.ihl = 5,
			.tot_len = bpf_htons(skb->len - ETH_HLEN),
			.id = bpf_get_prandom_u32(),
			.ttl = 64,
			.protocol = IPPROTO_UDP,
			.saddr = tunnel_ip,
			.daddr = action->host,
		},
		.udp = {
			.source = bpf_htons(first_source_port + entropy),
			.dest = bpf_htons(VXLAN_PORT),
			.len = bpf_htons(skb->len - ETH_HLEN - sizeof(struct iphdr)),
		},
		.flags = bpf_htonl(VXLAN_HAS_VNI << 24),
		.vni = bpf_htonl(action->label << 8),
	};

	t.ip.check = ip_checksum(&t.ip);
	if (bpf_skb_store_bytes(skb, ETH_HLEN, &t, sizeof(t), 0))
		return TC_ACT_SHOT;
	// The kernel routes the packet, and writes the outer Ethernet header. But first it
	// drops, uncounted, any whose old one has a group address, as a guest's broadcast does.
	__u8 unicast = 0;
	if (bpf_skb_store_bytes(skb, 0, &unicast, sizeof(unicast), 0))
		return TC_ACT_SHOT;
	return bpf_redirect_neigh(action->ifindex, NULL, 0, 0);
}

static __always_inline int to_port(struct __sk_buff *skb, const struct action *action, const struct key *key)
{
	// Going straight into the guest's namespace skips the step that classifies a
	// frame by its destination, so it is only for frames to the guest itself.
	if (action->kind == ACTION_PEER && ETH_DST(key) == action->guest_mac) {
		bpf_skb_change_type(skb, PACKET_HOST);
		return bpf_redirect_peer(action->ifindex, 0);
	}
	skb->mark = egress_mark;
	return bpf_redirect(action->ifindex, 0);
}

// make_room is the last step that may leave the packet to Go, which it reports by failing.
__noinline int make_room(struct __sk_buff *skb, struct journey *j)
{
	if (!j)
		return false;
	const struct packet *p = &j->p;
	__u32 at = j->at, len = skb->len - at;
	bool encap = j->action.kind == ACTION_TUNNEL;

	if ((skb->gso_size ? p->header_len + skb->gso_size : len) > j->action.max_frame)
		return false;
	// Only TCP is left for the underlay to segment. Over a virtual one, the
	// receiver could not tell where a guest's UDP datagrams end.
	if (skb->gso_size && (at || encap) && (PROTO(&p->key) != IPPROTO_TCP || !p->exact))
		return false;
	// From tunnel to tunnel, the new headers go over the old. A checksum in those may be
	// one that the next device is still to finish, and it would then write a wrong one.
	if (at && encap)
		return !j->summed;
	return encap ? len + sizeof(struct tunnel) <= 0xffff && grow(skb) : !at || shrink(skb, p->ipv6);
}

__noinline int send(struct __sk_buff *skb, struct journey *j)
{
	if (!j)
		return TC_ACT_SHOT;
	bool encap = j->action.kind == ACTION_TUNNEL;
	__u32 frame = encap ? OVERHEAD : 0;

	if (j->rewritten && !rewrite(skb, frame + ETH_HLEN, &j->p, &j->key))
		return TC_ACT_SHOT;
	if ((j->at || encap || j->rewritten) && !store_ethernet(skb, frame, &j->key))
		return TC_ACT_SHOT;
	return encap ? to_tunnel(skb, &j->action, entropy(&j->p.key)) : to_port(skb, &j->action, &j->key);
}

__noinline int forward(struct __sk_buff *skb, __u32 at, bool summed, __u64 id)
{
	struct flow *flows[MAX_FLOWS] = {};
	struct journey *j = only(&weft_journeys);
	struct host *host;
	__u32 len = skb->len - at;

	if (!j)
		return MISS;
	j->at = at, j->summed = summed;
	switch (begin(skb, j) ? decide(j, id, flows) : NOT_FOUND) {
	case REFUSED:
		if ((host = only(&weft_host)))
			ADD(host->refused, 1);
		return TC_ACT_SHOT;
	case NOT_FOUND:
		return MISS;
	case FOUND:
		break;
	}
	bool drops = j->action.kind == ACTION_DROP;
	if (!drops && !make_room(skb, j))
		return MISS;
#pragma unroll
	for (int i = 0; i < MAX_FLOWS && flows[i]; i++) {
		ADD(flows[i]->packets, 1);
		ADD(flows[i]->bytes, len);
	}
	return drops ? TC_ACT_SHOT : send(skb, j);
}

// weft_port runs on each port's ingress. It never lets a frame into the host.
SEC("tc")
int weft_port(struct __sk_buff *skb)
{
	__u64 id = skb->ifindex;
	int verdict = forward(skb, 0, false, id);
	if (verdict != MISS)
		return verdict;

	struct source *source = bpf_map_lookup_elem(&weft_sources, &id);
	if (!source)
		return TC_ACT_SHOT;
	__u32 miss_ifindex = source->miss_ifindex;
	// As in follow, the element may have become another port's.
	source = bpf_map_lookup_elem(&weft_sources, &id);
	if (!source || source->miss_ifindex != miss_ifindex)
		return TC_ACT_SHOT;
	skb->mark = egress_mark;
	return bpf_redirect(miss_ifindex, 0);
}

// weft_tunnel runs on the underlay's ingress. What it leaves goes on to the
// host's stack, and so tunnel packets to the Go switch's socket.
SEC("tc")
int weft_tunnel(struct __sk_buff *skb)
{
	struct tunnel t;

	if (skb->protocol != bpf_htons(ETH_P_IP) || skb->pkt_type != PACKET_HOST ||
	    bpf_skb_load_bytes(skb, ETH_HLEN, &t, sizeof(t)))
		return MISS;
	if (t.ip.protocol != IPPROTO_UDP || t.udp.dest != bpf_htons(VXLAN_PORT) || t.ip.daddr != tunnel_ip ||
	    t.ip.version != 4 || t.ip.ihl != 5 || t.ip.frag_off & bpf_htons(IP_MF | IP_OFFSET) || ip_checksum(&t.ip) ||
	    bpf_ntohs(t.ip.tot_len) != skb->len - ETH_HLEN ||
	    bpf_ntohs(t.udp.len) != skb->len - ETH_HLEN - sizeof(t.ip) ||
	    !(t.flags & bpf_htonl(VXLAN_HAS_VNI << 24)))
		return MISS;

	__u64 id = (__u64)bpf_ntohl(t.ip.saddr) << 32 | bpf_ntohl(t.vni) >> 8;
	return id >> 32 ? forward(skb, OVERHEAD, t.udp.check, id) : MISS;
}

char _license[] SEC("license") = "Apache-2.0";
