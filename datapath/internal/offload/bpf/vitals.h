// Ports' vitals, as in package vitals. A race can only spoil the timing of one handshake.

#define PATIENCE SECONDS

struct sign {
	__u32 ports, seq;
	__u8 flags;
	bool congested;
	__u16 zero;
};

struct vitals {
	__u64 opened, handshakes, handshake_ns, resets, congested;
	__s64 began;
	__u32 ports, seq;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 14);
	__type(key, __u32); // the port's ifindex
	__type(value, struct vitals);
} weft_vitals SEC(".maps");

__noinline int observe(__u32 ifindex, struct sign *s)
{
	struct vitals *v = bpf_map_lookup_elem(&weft_vitals, &ifindex);
	if (!v || !s)
		return 0;
	__s64 now, began = v->began;

	if (s->congested)
		ADD(v->congested, 1);
	switch (s->flags & (SYN | ACK | RST)) {
	case SYN:
		ADD(v->opened, 1);
		now = bpf_ktime_get_ns();
		if (s->ports == v->ports || now - began > PATIENCE)
			v->began = now, v->ports = s->ports, v->seq = s->seq + 1;
		break;
	case ACK:
		if (s->ports == v->ports && s->seq == v->seq && began) {
			v->began = 0;
			ADD(v->handshakes, 1);
			ADD(v->handshake_ns, bpf_ktime_get_ns() - began);
		}
		break;
	case RST:
	case RST | ACK:
		ADD(v->resets, 1);
	}
	return 0;
}

// watch is for a packet that has the key at the port.
static __always_inline void watch(__u32 ifindex, const struct packet *p, const struct key *k)
{
	struct sign s = { .congested = CONGESTED(k) };
	bool tcp = PROTO(k) == IPPROTO_TCP && !FRAG(k);

	if (tcp)
		s.ports = PORTS(k), s.seq = p->seq, s.flags = TCP_FLAGS(k);
	if (s.congested || (tcp && (!p->length || s.flags & (SYN | RST))))
		observe(ifindex, &s);
}
