// Forwards cached flows in the kernel. The Go switch is this program's twin: it
// decides every flow, and gets every packet that the program does not handle.
//
// A packet is looked up under each mask of its source. At a layer that tracks, its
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

// Set by the agent before it loads the program.
volatile const __be32 tunnel_ip;
volatile const __u16 first_source_port;
volatile const __u32 egress_mark; // lets a packet past a port's egress filter
// Set once a flow has a mirror.
volatile __u32 copier_ifindex;

#include "key.h"
#include "track.h"
#include "bind.h"
#include "police.h"
#include "vitals.h"
#include "ask.h"
#include "maps.h"
#include "send.h"

// forward's result for a packet that it left untouched.
#define MISS TC_ACT_UNSPEC
// In a copy's mark, beside its key in weft_copies.
#define COPY_TUNNELLED (1U << 31)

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

// begin reads the frame at j->at.
__noinline int begin(struct __sk_buff *skb, struct journey *j)
{
	if (!j || !parse(skb, j->at, &j->p))
		return false;
	// Over a virtual underlay, a run of tunnel packets can come as one. Each has its own verdict.
	if (j->at && skb->gso_size && !j->p.exact)
		return false;
	j->key = j->p.key, j->rewritten = j->quoted = false;
	return true;
}

// add_extras reports whether the program can do them.
__noinline int add_extras(struct __sk_buff *skb, struct journey *j, struct flow *flow)
{
	if (!j || !flow)
		return false;
	const struct action *a = &j->action;

	if (a->mss && !j->extra.nest && (!j->extra.mss || a->mss < j->extra.mss))
		j->extra.mss = a->mss;
	for (int i = 0; i < 2 && a->meters[i]; i++) {
		__u32 n = j->extra.meter_count++;

		if (n >= MAX_METERS)
			return false;
		j->meters[n] = a->meters[i];
	}
	j->extra.copy_before |= a->copy_before, j->extra.copy_after = a->copy_after;
	if (a->encaps) {
		if (j->extra.nest)
			return false;
		j->inner = j->key, j->key = flow->outer;
		j->extra.nest = OVERHEAD + (ETH_TYPE(&j->key) == ETH_P_IP ? 0 : sizeof(struct ipv6hdr) - sizeof(struct iphdr));
	} else if (a->decaps && j->extra.nest) {
		j->key = j->inner, j->extra.nest = 0;
	} else if (a->decaps) {
		// A packet that is still to be segmented would have its outer checksum redone.
		__be16 check;

		if (!j->p.exact || bpf_skb_load_bytes(skb, j->at + j->p.header_len - sizeof(check), &check, sizeof(check)))
			return false;
		j->at += j->p.header_len + 8, j->extra.mss = 0;
		return !(check && skb->gso_size) && begin(skb, j);
	}
	return true;
}

// take_up adds a flow's action to the journey, and reports whether the program can do it.
__noinline int take_up(struct __sk_buff *skb, struct journey *j, struct flow *flow)
{
	if (!j || !flow)
		return false;
	j->action = flow->action;
	if (j->action.rewrites) {
		j->rewritten = true, j->quoted |= j->action.quoted;
		for (int i = 0; i < KEY_WORDS; i++)
			j->key.w[i] = (j->key.w[i] & ~flow->set_mask.w[i]) | flow->set_value.w[i];
	}
	if (j->action.extra && !add_extras(skb, j, flow))
		return false;
	// A hash map reuses a deleted element at once. If that has just happened,
	// what we copied may be another tenant's.
	asm volatile("" ::: "memory");
	return *(volatile __u64 *)&flow->source == j->source;
}

#define NO_ROOM -2

// stage has the packet take its step there, and finds its next source. It returns its state, NO_ROOM, or -1 to leave it to Go.
__noinline int stage(struct journey *j)
{
	if (!j)
		return -1;
	struct query *q = &j->query;
	struct key *k = &j->key;
	__u32 label = j->action.label;

	if (j->action.kind == ACTION_BIND) {
		int result = open_bound(q, &j->spare, k, j->action.binder);

		// Go knows it as ORIGINAL too if the next flow is missing, and so installs that one.
		j->source = (__u64)(__u32)(q->choice + j->action.tunnel) << 32 | label | ORIGINAL;
		return result == BOUND ? ORIGINAL : result == FULL ? NO_ROOM : -1;
	}
	if (j->action.step != STEP_TRACK) {
		if (j->action.step == STEP_OWN_PORT)
			k->w[7] = k->w[7] << 16 >> 16 | (__u64)(q->inbound ? q->alias.remote_port : q->alias.guest_port) << 48;
		j->source = label | ONWARD, j->rewritten |= j->action.step == STEP_OWN_PORT;
		return ONWARD | SETTLED;
	}
	if (!query_of(q, &j->p, k, label << 1 >> 5, label & 8))
		return -1;
	int state = look(q);

	if (q->choice && PROTO(k) != IPPROTO_TCP && PROTO(k) != IPPROTO_UDP)
		return -1;
	if (q->choice && q->turned) {
		const __u64 *src = q->inbound ? q->t.remote : q->t.guest, *dst = q->inbound ? q->t.guest : q->t.remote;
		__u64 guest = q->t.guest_port, remote = q->t.remote_port;

		k->w[3] = src[0], k->w[4] = src[1], k->w[5] = dst[0], k->w[6] = dst[1];
		k->w[7] = (__u32)k->w[7] | (q->inbound ? remote << 16 | guest : guest << 16 | remote) << 32;
		j->rewritten = true;
	}
	j->source = (__u64)(__u32)(q->choice + j->action.tunnel) << 32 | label | (state & 7);
	return state;
}

enum outcome { FOUND, NOT_FOUND, REFUSED };

static __always_inline enum outcome decide(struct __sk_buff *skb, struct journey *j, struct flow **flows)
{
	int state = SETTLED;

#pragma unroll
	for (int i = 0; i < MAX_FLOWS; i++) {
		struct flow *flow = lookup(j->source, &j->key);

		if (!flow || !take_up(skb, j, flow))
			return NOT_FOUND;
		flows[i] = flow;
		if (j->action.passes && !(state & SETTLED) && !pass(&j->query, &j->spare))
			return REFUSED;
		if (j->action.kind < ACTION_STAGE)
			return FOUND;
		if ((state = stage(j)) < 0)
			return state == NO_ROOM ? REFUSED : NOT_FOUND;
	}
	return NOT_FOUND;
}

static __always_inline bool can_copy(struct __sk_buff *skb, struct journey *j, __u32 id)
{
	struct action *to = bpf_map_lookup_elem(&weft_copies, &id);

	return to && !j->extra.nest && j->at == (j->tunnelled ? OVERHEAD : 0) && can_send(skb, j, to);
}

// copy hands weft_copy a clone, by way of a device.
static __always_inline void copy(struct __sk_buff *skb, const struct journey *j, __u32 id)
{
	skb->mark = id | (j->at ? COPY_TUNNELLED : 0);
	if (bpf_clone_redirect(skb, copier_ifindex, BPF_F_INGRESS))
		lose(LOSS_SEND_FAILED);
	skb->mark = 0;
}

// doable has the last reasons to leave a packet to Go, but for make_room's.
__noinline int doable(struct __sk_buff *skb, struct journey *j)
{
	if (!j)
		return false;
	const struct key *k = &j->p.key;
	__u32 where;

	if ((j->extra.copy_before && !can_copy(skb, j, j->extra.copy_before)) || (j->extra.copy_after && !can_copy(skb, j, j->extra.copy_after)))
		return false;
	// A guest's own tunnel may fail make_room, and Go would then make a second copy.
	if (j->extra.copy_before && PROTO(k) == IPPROTO_UDP && k->w[7] & VNI_FLAG)
		return false;
	if (j->action.kind == ACTION_DROP)
		return true;
	if (j->quoted && PROTO(k) != IPPROTO_TCP && PROTO(k) != IPPROTO_UDP &&
	    (j->p.ipv6 ? ICMP_TYPE(k) < 128 : ICMP_TYPE(k) != 0 && ICMP_TYPE(k) != 8))
		return false;
	return (!j->extra.mss || announced(skb, &j->p, j->at, &where) >= 0) && can_send(skb, j, &j->action);
}

__noinline int within_rates(struct journey *j, __u32 bytes)
{
	for (int i = 0; j && i < MAX_METERS && i < j->extra.meter_count; i++)
		if (!take(j->meters[i], bytes))
			return false;
	return true;
}

// finish returns MISS, or the verdict on a packet whose flows have been found. It sets j->source
// to zero if the flows are not to count the packet.
__noinline int finish(struct __sk_buff *skb, struct journey *j)
{
	if (!j || !doable(skb, j))
		return MISS;
	bool drops = j->action.kind == ACTION_DROP, copies = j->extra.copy_after;
	__u32 bytes = j->extra.meter_count ? wire_len(skb, j) : 0;

	if (j->extra.copy_before)
		copy(skb, j, j->extra.copy_before);
	if (!drops && !copies && !make_room(skb, j))
		return MISS;
	if (!j->tunnelled)
		watch(skb->ifindex, &j->p, &j->p.key);
	if (bytes && !within_rates(j, bytes)) {
		j->source = 0;
		return lose(LOSS_RATE_LIMIT);
	}
	if (drops)
		return TC_ACT_SHOT;
	if (copies) {
		// A frame that has left a tunnel cannot enter another, so it is rewritten and copied within it.
		if (!edit(skb, j, j->at))
			return lose(LOSS_SEND_FAILED);
		j->rewritten = false;
		copy(skb, j, j->extra.copy_after);
		if (!make_room(skb, j))
			return lose(LOSS_SEND_FAILED);
	}
	return send(skb, j);
}

static __always_inline struct journey *set_out(struct __sk_buff *skb, bool tunnelled, bool summed)
{
	struct journey *j = only(&weft_journeys);

	if (!j)
		return NULL;
	j->at = tunnelled ? OVERHEAD : 0, j->tunnelled = tunnelled, j->summed = summed;
	__builtin_memset(&j->extra, 0, sizeof(j->extra));
	return begin(skb, j) ? j : NULL;
}

__noinline int forward(struct __sk_buff *skb, bool tunnelled, bool summed, __u64 id)
{
	struct flow *flows[MAX_FLOWS] = {};
	struct journey *j = set_out(skb, tunnelled, summed);
	__u32 len = skb->len - (tunnelled ? OVERHEAD : 0);

	if (!j)
		return MISS;
	j->source = id;
	enum outcome outcome = decide(skb, j, flows);
	if (outcome != FOUND)
		return outcome == REFUSED ? lose(LOSS_CONNECTION_LIMIT) : MISS;
	int verdict = finish(skb, j);
	if (verdict == MISS || !j->source)
		return verdict;
#pragma unroll
	for (int i = 0; i < MAX_FLOWS; i++) {
		if (!flows[i])
			break;
		ADD(flows[i]->packets, 1);
		ADD(flows[i]->bytes, len);
		if (flows[i]->action.encaps)
			len += j->extra.nest;
		else if (flows[i]->action.decaps && j->at > (tunnelled ? OVERHEAD : 0))
			len = skb->len;
	}
	return verdict;
}

// weft_copy runs on the ingress of a device of the agent's, where only mirrors' copies arrive.
SEC("tc")
int weft_copy(struct __sk_buff *skb)
{
	__u32 id = skb->mark & ~COPY_TUNNELLED;
	struct journey *j = set_out(skb, skb->mark & COPY_TUNNELLED, false);
	struct action *to = bpf_map_lookup_elem(&weft_copies, &id);

	if (!j || !to)
		return lose(LOSS_SEND_FAILED);
	j->action = *to, skb->mark = 0;
	// As in take_up, the element may have become another's.
	if (bpf_map_lookup_elem(&weft_copies, &id) != to || !make_room(skb, j))
		return lose(LOSS_SEND_FAILED);
	return send(skb, j);
}

// weft_port runs on each port's ingress. It never lets a frame into the host.
SEC("tc")
int weft_port(struct __sk_buff *skb)
{
	__u64 id = skb->ifindex;
	int verdict = forward(skb, false, false, id);
	if (verdict != MISS)
		return verdict;

	struct source *source = bpf_map_lookup_elem(&weft_sources, &id);
	if (!source)
		return TC_ACT_SHOT;
	__u32 miss_ifindex = source->miss_ifindex;
	// As in take_up, the element may have become another port's.
	source = bpf_map_lookup_elem(&weft_sources, &id);
	if (!source || source->miss_ifindex != miss_ifindex)
		return TC_ACT_SHOT;
	skb->mark = egress_mark;
	return bpf_redirect(miss_ifindex, 0);
}

// arrival reads a tunnel packet's source, and returns whether it has a UDP checksum, or -1 if it is none of ours.
// It is apart to keep its stack out of the deepest chain of calls, which has all that older kernels allow.
__noinline int arrival(struct __sk_buff *skb, __u64 *id)
{
	struct tunnel t;

	if (!id || skb->protocol != bpf_htons(ETH_P_IP) || skb->pkt_type != PACKET_HOST ||
	    bpf_skb_load_bytes(skb, ETH_HLEN, &t, sizeof(t)))
		return -1;
	if (t.ip.protocol != IPPROTO_UDP || t.udp.dest != bpf_htons(VXLAN_PORT) || t.ip.daddr != tunnel_ip ||
	    t.ip.version != 4 || t.ip.ihl != 5 || t.ip.frag_off & bpf_htons(IP_MF | IP_OFFSET) || ip_checksum(&t.ip) ||
	    bpf_ntohs(t.ip.tot_len) != skb->len - ETH_HLEN ||
	    bpf_ntohs(t.udp.len) != skb->len - ETH_HLEN - sizeof(t.ip) ||
	    !(t.flags & bpf_htonl(VXLAN_HAS_VNI << 24)))
		return -1;
	*id = (__u64)bpf_ntohl(t.ip.saddr) << 32 | bpf_ntohl(t.vni) >> 8;
	return t.ip.saddr ? !!t.udp.check : -1;
}

// weft_tunnel runs on the underlay's ingress. What it leaves goes on to the
// host's stack, and so tunnel packets to the Go switch's socket.
SEC("tc")
int weft_tunnel(struct __sk_buff *skb)
{
	__u64 id = 0;
	int summed = arrival(skb, &id);

	return summed < 0 ? MISS : forward(skb, true, summed, id);
}

char _license[] SEC("license") = "Apache-2.0";
