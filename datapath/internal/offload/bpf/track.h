// Connection tracking. It follows tcp.go and memory.go in package conntrack closely, and the
// reasons are given there.
//
// It takes no lock. A connection's bits change by compare-and-swap, and whoever wins
// moves it between its zone's counts. Each side writes only its own sequence numbers.

#define SECONDS 1000000000LL
#define CAPACITY (1 << 21)
#define CROWDED (CAPACITY / 4 * 3)
#define FEW 4096
#define MAX_CLOSED (1 << 19)
#define FIRST_EPHEMERAL 32768
// A connection's time is not written for every packet, since both directions read it.
#define SEEN_EVERY (SECONDS / 4)

enum state { NEW, ORIGINAL, REPLY, RESUMED, RELATED, INVALID, UNTRACKED, ONWARD };
enum role { ORDINARY, ANSWER, QUOTED };
enum class { HALF_OPEN_OUT, HALF_OPEN_IN, OPEN, CLOSED, CLASSES };
enum { OWN_PORT = 1, HAIRPIN = 2 }; // bits of a choice
enum binding { FULL, TAKEN, BOUND };
enum { KIND_IPV6 = 1, KIND_PINGED = 2 };
enum {
	HEARD = 1 << 0,
	FINISHED = 1 << 2,
	RESET = 1 << 4,
	FROM_REMOTE = 1 << 6,
	HANDSHAKING = 1 << 7,
	ESTABLISHED = 1 << 8,
	REMOVED = 1 << 9, // and no longer counted
	ALIAS = 1 << 10,
	ALIASED = 1 << 11,
	BOTH = 3,
};

struct tuple {
	__u64 guest[2], remote[2];
	__u32 zone;
	__u16 guest_port, remote_port, vlan;
	__u8 proto, kind;
	__u32 zero;
};

struct query {
	struct tuple t;
	__u32 seq, ack, length;
	__u8 flags, inbound, role, congested;
	__u32 choice;
	bool replies, turned;
	__u8 zero[6];
	struct tuple alias;
};

// With its key and the map's own part, this just fills 192 bytes.
struct connection {
	__s64 began, seen;
	__u32 first[2], end[2];
	__u32 bits, choice;
	struct tuple other; // if it is ALIASED, or an ALIAS
};

struct zone {
	__s64 limit, count[CLASSES];
	__u64 opened, refused, resets, congested, handshakes, handshake_ns;
};

// Why the programs drop a packet whose flows do not.
enum loss { LOSS_CONNECTION_LIMIT, LOSS_RATE_LIMIT, LOSS_SEND_FAILED, LOSSES };

struct host {
	__s64 total;   // connections
	__u64 dropped[LOSSES];
	__s64 ahead;   // what to add to the clock
};

// The agent makes the real one, of CAPACITY, for the host's first stateful layer.
struct connections {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(struct tuple));
	__uint(value_size, sizeof(struct connection));
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(values, struct connections);
} weft_tables SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 14);
	__type(key, __u32);
	__type(value, struct zone);
} weft_zones SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct host);
} weft_host SEC(".maps");

#define ADD(place, n) __sync_fetch_and_add(&(place), n)

static __always_inline void *only(void *map)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(map, &zero);
}

__noinline int lose(enum loss why)
{
	struct host *host = only(&weft_host);

	if (host && why < LOSSES)
		ADD(host->dropped[why], 1);
	return TC_ACT_SHOT;
}

static __always_inline bool same_tuple(const struct tuple *a, const struct tuple *b)
{
	const __u64 *x = (const void *)a, *y = (const void *)b;

	return !((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]) | (x[3] ^ y[3]) | (x[4] ^ y[4]) | (x[5] ^ y[5]));
}

// find returns the connection that has a tuple, and in by the alias if that is what has it.
static __always_inline struct connection *find(void *table, const struct tuple *t, struct connection **by)
{
	struct connection *c = bpf_map_lookup_elem(table, t);

	*by = NULL;
	if (!c || !(c->bits & ALIAS))
		return c;
	*by = c;
	c = bpf_map_lookup_elem(table, &c->other);
	return c && c->bits & ALIASED && same_tuple(&c->other, t) ? c : NULL;
}

static __always_inline enum class class_of(__u32 bits)
{
	if (bits & RESET * BOTH || (bits & FINISHED * BOTH) == FINISHED * BOTH)
		return CLOSED;
	return bits & ESTABLISHED ? OPEN : bits & FROM_REMOTE ? HALF_OPEN_IN : HALF_OPEN_OUT;
}

static __always_inline __s64 *count_of(struct zone *z, __u32 bits)
{
	__u64 class = class_of(bits);

	barrier_var(class); // so that the verifier sees the bound
	return &z->count[class % CLASSES];
}

static __always_inline bool expired(const struct connection *c, __u8 proto, __s64 now)
{
	__u32 bits = c->bits;
	enum class class = class_of(bits);
	__s64 timeout = 24 * 3600;

	if (class == CLOSED)
		timeout = 5;
	else if (class != OPEN || proto == IPPROTO_ICMP || proto == IPPROTO_ICMPV6)
		timeout = 30;
	else if (proto != IPPROTO_TCP)
		timeout = 3 * 60;
	else if (bits & FINISHED * BOTH)
		timeout = 15 * 60;
	return bits & REMOVED || now - c->seen > timeout * SECONDS;
}

static __always_inline bool is_reply(__u32 bits, const struct query *q)
{
	return !q->inbound != !(bits & FROM_REMOTE);
}

static __always_inline bool opens(const struct query *q)
{
	return (q->flags & (SYN | ACK)) == SYN;
}

static __always_inline bool seems_reply(const struct query *q)
{
	__u16 from = q->inbound ? q->t.remote_port : q->t.guest_port, to = q->inbound ? q->t.guest_port : q->t.remote_port;

	return q->t.proto == IPPROTO_TCP && !opens(q) && from < FIRST_EPHEMERAL && to >= FIRST_EPHEMERAL;
}

static __always_inline bool yields(const struct connection *c, const struct query *q)
{
	__u32 bits = c->bits;
	bool retransmitted = bits & HANDSHAKING && !is_reply(bits, q) && q->seq == c->first[0];

	return opens(q) && (class_of(bits) == CLOSED || (!(bits & ESTABLISHED) && !retransmitted));
}

static __always_inline bool covers(const struct connection *c, const int side, __u32 number)
{
	return number - c->first[side] - 1 < c->end[side] - c->first[side];
}

static __always_inline bool fits(const struct connection *c, const struct query *q)
{
	bool answered = c->bits & HEARD << 1;

	if (!is_reply(c->bits, q))
		return q->flags & RST || (answered && q->flags & ACK && covers(c, 1, q->ack) && (covers(c, 0, q->seq) || q->flags & SYN));
	bool acks = q->flags & ACK && covers(c, 0, q->ack);
	if (q->flags & SYN)
		return acks;
	if (answered)
		return covers(c, 1, q->seq) && (acks || q->flags & RST);
	if (q->flags & RST)
		return acks;
	return !q->length && !(q->flags & FIN);
}

// SETTLED is added to the state of most packets: those for which pass would do nothing.
#define SETTLED 0x10

static __always_inline bool settled(const struct connection *c, const struct query *q, __s64 now)
{
	return (c->bits & (ESTABLISHED | RESET * BOTH)) == ESTABLISHED && !(q->flags & (SYN | FIN | RST)) && !q->congested &&
	       now - c->seen <= SEEN_EVERY;
}

static __always_inline int describe(const struct connection *c, struct query *q, int state)
{
	q->replies = is_reply(c->bits, q);
	if ((q->choice = c->choice))
		q->alias = c->bits & ALIASED ? c->other : q->t;
	return state;
}

// look and pass are global, so the verifier checks each only once.
__noinline int look(struct query *q)
{
	void *table = only(&weft_tables);
	struct host *host = only(&weft_host);
	if (!q || !table || !host)
		return INVALID;
	struct connection *by, *c = find(table, &q->t, &by);
	__s64 now = bpf_ktime_get_ns() + host->ahead;
	if (!c || expired(c, q->t.proto, now)) {
		c = NULL;
	} else if (by && (opens(q) || is_reply(by->bits, q))) {
		if (class_of(c->bits) != CLOSED)
			return INVALID;
		c = NULL;
	} else if (by) {
		q->turned = true, q->t = by->other, q->inbound = !(c->bits & FROM_REMOTE);
	} else if (c->bits & ALIASED && is_reply(c->bits, q) && !yields(c, q)) {
		return INVALID;
	}

	if (q->role == QUOTED && c)
		return describe(c, q, RELATED);
	if (q->role != ORDINARY && !c)
		return INVALID;
	if (q->t.proto == IPPROTO_TCP && (!(q->flags & (SYN | ACK | RST)) || (q->flags & SYN && q->flags & (FIN | RST))))
		return INVALID;
	if (!c)
		return opens(q) ? NEW : q->flags & (SYN | RST) ? INVALID : seems_reply(q) ? RESUMED : NEW;
	bool reply = is_reply(c->bits, q);
	if (opens(q) && (yields(c, q) || reply))
		return NEW;
	if (c->bits & HANDSHAKING && !opens(q) && !fits(c, q))
		return INVALID;
	return describe(c, q, (reply ? REPLY : ORIGINAL) | (settled(c, q, now) ? SETTLED : 0));
}

// discard takes a zone that may be gone.
static __always_inline void discard(void *table, const struct tuple *t, struct connection *c, struct zone *z, struct host *host)
{
	__u32 bits = __sync_fetch_and_or(&c->bits, REMOVED);

	if (bits & REMOVED)
		return;
	if (z)
		ADD(*count_of(z, bits), -1);
	if (bits & ALIASED && !bpf_map_delete_elem(table, &c->other))
		ADD(host->total, -1);
	ADD(host->total, -1);
	bpf_map_delete_elem(table, t);
}

// clear frees a tuple, unless the connection that has it is to keep it, and reports whether it did.
// It goes by q's own tuple, or for a binding also by its alias.
__noinline int clear(struct query *q, struct zone *z, bool binding, bool by_alias)
{
	void *table = only(&weft_tables);
	struct host *host = only(&weft_host);
	if (!q || !table || !host)
		return false;
	struct tuple t = by_alias ? q->alias : q->t;
	struct connection *by, *c = find(table, &t, &by);
	if (!c) {
		if (by && !bpf_map_delete_elem(table, &t)) // it has just lost its connection
			ADD(host->total, -1);
		return true;
	}
	if (by)
		t = by->other;
	bool over = class_of(c->bits) == CLOSED;
	if (!expired(c, t.proto, bpf_ktime_get_ns() + host->ahead) &&
	    !(binding ? same_tuple(&t, &q->t) || (over && !(q->choice & OWN_PORT)) : by ? over : yields(c, q)))
		return false;
	discard(table, &t, c, z, host);
	return true;
}

// create reports whether there was room. Another processor may have been first.
// c is space to work in, which the stack does not have.
static __always_inline bool create(void *table, const struct query *q, struct connection *c, const bool binding, struct zone *z, struct host *host, __s64 now)
{
	__builtin_memset(c, 0, sizeof(*c));
	c->began = c->seen = now;
	if (!!q->inbound != (!binding && seems_reply(q)))
		c->bits = FROM_REMOTE;
	if (binding) {
		c->choice = q->choice, c->other = q->alias;
		c->bits |= same_tuple(&q->alias, &q->t) ? 0 : ALIASED;
	}
	if (opens(q)) {
		c->bits |= HANDSHAKING;
		c->first[0] = q->seq, c->end[0] = q->seq + 1 + q->length;
	}
	__s64 *count = count_of(z, c->bits), held = z->count[OPEN] + *count;
	if (held >= z->limit || z->count[CLOSED] >= MAX_CLOSED || (host->total >= CROWDED && held >= FEW))
		return false;
	if (!bpf_map_update_elem(table, &q->t, c, BPF_NOEXIST)) {
		ADD(*count, 1);
		ADD(z->opened, 1);
		ADD(host->total, 1);
	}
	return true;
}

static __always_inline __u32 advance(struct connection *c, __u32 bits, const struct query *q, __s64 now)
{
	int side = is_reply(bits, q);

	if (opens(q)) {
		if (bits & HANDSHAKING)
			c->began = c->seen = now;
		return bits;
	}
	if (now - c->seen > SEEN_EVERY)
		c->seen = now;
	if (q->flags & RST)
		return bits | RESET << side;
	bits &= ~(RESET << side);
	if (q->flags & FIN)
		bits |= FINISHED << side;
	if (!(bits & HANDSHAKING) || !side) {
		bits |= HEARD << side;
	} else if (q->flags & SYN) {
		bits |= HEARD << 1;
		c->first[1] = q->seq, c->end[1] = q->seq + 1 + q->length;
	} else if (bits & HEARD << 1 && !covers(c, 1, q->seq + q->length)) {
		c->end[1] = q->seq + q->length;
	}
	return (bits & HEARD * BOTH) == HEARD * BOTH ? (bits & ~HANDSHAKING) | ESTABLISHED : bits;
}

// step returns whether it is done, or else another processor has changed the bits meanwhile.
__noinline int step(struct connection *c, struct zone *z, struct query *q, __s64 now)
{
	if (!c || !z || !q)
		return true;
	__u32 was = *(volatile __u32 *)&c->bits, bits = advance(c, was, q, now);
	if (bits == was || was & REMOVED)
		return true;
	if (__sync_val_compare_and_swap(&c->bits, was, bits) != was)
		return false;

	__s64 *from = count_of(z, was), *to = count_of(z, bits);
	if (from != to) {
		ADD(*from, -1);
		ADD(*to, 1);
	}
	if (was & ~bits & HANDSHAKING) {
		ADD(z->handshakes, 1);
		ADD(z->handshake_ns, now - c->began);
	}
	if (!(was & RESET * BOTH) && bits & RESET * BOTH)
		ADD(z->resets, 1);
	return true;
}

__noinline int pass(struct query *q, struct connection *spare)
{
	void *table = only(&weft_tables);
	struct host *host = only(&weft_host);
	if (!q || !spare || !table || !host)
		return false;
	struct zone *z = bpf_map_lookup_elem(&weft_zones, &q->t.zone);
	if (!z)
		return false;

	__s64 now = bpf_ktime_get_ns() + host->ahead;
	struct connection *c = bpf_map_lookup_elem(table, &q->t);
	bool taken = false;
	if (c && (c->bits & ALIAS || expired(c, q->t.proto, now) || yields(c, q))) {
		taken = !clear(q, z, false, false);
		c = NULL;
	}
	if (!c && (taken || !create(table, q, spare, false, z, host, now) || !(c = bpf_map_lookup_elem(table, &q->t)))) {
		ADD(z->refused, 1);
		return false;
	}
	if (!step(c, z, q, now))
		step(c, z, q, now);
	if (q->congested)
		ADD(z->congested, 1);
	return true;
}

__noinline int bind(struct query *q, struct connection *spare)
{
	void *table = only(&weft_tables);
	struct host *host = only(&weft_host);
	if (!q || !spare || !table || !host)
		return FULL;
	struct zone *z = bpf_map_lookup_elem(&weft_zones, &q->t.zone);
	if (!z)
		return FULL;
	if (!clear(q, z, true, true) || !clear(q, z, true, false))
		return TAKEN;
	if (!create(table, q, spare, true, z, host, bpf_ktime_get_ns() + host->ahead)) {
		ADD(z->refused, 1);
		return FULL;
	}
	struct connection *c = bpf_map_lookup_elem(table, &q->t);
	if (!c || c->choice != q->choice) // another processor has been first
		return c ? TAKEN : FULL;
	if (!(c->bits & ALIASED))
		return BOUND;

	__builtin_memset(spare, 0, sizeof(*spare));
	spare->other = q->t;
	spare->bits = ALIAS | (!!q->inbound == !!(q->choice & HAIRPIN) ? FROM_REMOTE : 0);
	if (bpf_map_update_elem(table, &q->alias, spare, BPF_NOEXIST)) {
		__sync_fetch_and_and(&c->bits, ~ALIASED);
		discard(table, &q->t, c, z, host);
		return TAKEN;
	}
	ADD(host->total, 1);
	return BOUND;
}

// query_of reads a packet that has the key by now. It leaves fragments, and all ICMP but pings, to Go.
static __always_inline bool query_of(struct query *q, const struct packet *p, const struct key *k, __u32 zone, bool inbound)
{
	__u16 from = PORTS(k) >> 16, to = PORTS(k);

	__builtin_memset(q, 0, offsetof(struct query, alias));
	q->t.zone = zone, q->t.proto = PROTO(k), q->t.kind = ETH_TYPE(k) == ETH_P_IPV6;
	q->inbound = inbound, q->congested = CONGESTED(k);
	if (FRAG(k))
		return false;
	if (PROTO(k) == IPPROTO_TCP) {
		q->seq = p->seq, q->ack = p->ack, q->length = p->length, q->flags = TCP_FLAGS(k);
	} else if (PROTO(k) != IPPROTO_UDP) {
		__u8 type = ICMP_TYPE(k);
		bool request = type == (p->ipv6 ? 128 : 8);

		if (!request && type != (p->ipv6 ? 129 : 0))
			return false;
		q->t.kind |= inbound == request ? KIND_PINGED : 0;
		q->role = request ? ORDINARY : ANSWER;
		from = inbound ? 0 : p->seq >> 16, to = inbound ? p->seq >> 16 : 0;
	}
	if (inbound) {
		q->t.guest[0] = k->w[5], q->t.guest[1] = k->w[6], q->t.remote[0] = k->w[3], q->t.remote[1] = k->w[4];
		q->t.guest_port = to, q->t.remote_port = from;
	} else {
		q->t.guest[0] = k->w[3], q->t.guest[1] = k->w[4], q->t.remote[0] = k->w[5], q->t.remote[1] = k->w[6];
		q->t.guest_port = from, q->t.remote_port = to;
	}
	return true;
}
