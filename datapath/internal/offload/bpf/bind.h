// Opens a connection that its rule rewrites, as Binding.choose and Zone.Bind do.

#define MAX_OPTIONS 64
#define MAX_RANGES 16
#define PROBES 8 // for a source port. Go goes on from there, and reports that they are scarce

// An option makes words 3 to 7 of a key those that the packet is to have.
struct option {
	__u64 hash;
	__u32 weight, choice;
	__u64 keep[5], value[5];
};

struct binder {
	__u64 id; // for the check in open_bound
	__u32 count, ports;
	struct {
		__u32 first, count;
	} ranges[MAX_RANGES];
	struct option options[MAX_OPTIONS];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 12);
	__type(key, __u32);
	__type(value, struct binder);
} weft_binders SEC(".maps");

static __always_inline __u64 mix(__u64 hash, __u64 word)
{
	const __u64 odd = 0x9e3779b97f4a7c15;

	hash = (hash * odd ^ word) * odd;
	hash = (hash ^ hash >> 32) * odd;
	return hash ^ hash >> 29;
}

// lot is that of pipeline/choices.go. It is left in *out, since a global function returns only an int.
__noinline int lot(__u64 hash, __u32 weight, __u64 *out)
{
	const __u64 one = 1ULL << 31;
	__u64 x = hash >> 32, z = (x << 31) / (4 * one - x), square = z * z >> 31;
	__u64 sum = z * (one + (square * (one / 3 + (square * (one / 5 + square / 7) >> 31)) >> 31)) >> 31;

	if (out)
		*out = (sum << 24) / weight;
	return 0;
}

__noinline int pick(struct binder *b, struct key *k)
{
	if (!b || !k)
		return 0;
	__u64 hash = (__u64)PROTO(k) << 32 | PORTS(k), best = ~0ULL, drawn = 0;

	for (int i = 3; i < 7; i++)
		hash = mix(hash, k->w[i]);
	for (int i = 0; i < MAX_OPTIONS && i < b->count; i++) {
		lot(mix(hash, b->options[i].hash), b->options[i].weight, &drawn);
		drawn = drawn << 6 | i;
		best = drawn < best ? drawn : best;
	}
	return best % MAX_OPTIONS;
}

__noinline int draw_port(struct binder *b)
{
	if (!b)
		return 0;
	__u32 n = bpf_get_prandom_u32() % b->ports;

	for (int i = 0; i < MAX_RANGES; n -= b->ranges[i++].count)
		if (n < b->ranges[i].count)
			return b->ranges[i].first + n;
	return 0;
}

// open_bound is for the packet of the last stage, which has the key.
__noinline int open_bound(struct query *q, struct connection *spare, struct key *k, __u32 id)
{
	struct binder *b = bpf_map_lookup_elem(&weft_binders, &id);
	if (!q || !k || !b || q->turned || (PROTO(k) != IPPROTO_TCP && PROTO(k) != IPPROTO_UDP))
		return TAKEN;
	__u64 chosen = b->count > 1 ? pick(b, k) : 0, w[5];

	barrier_var(chosen);
	const struct option *o = &b->options[chosen % MAX_OPTIONS];

	for (int i = 0; i < 5; i++)
		w[i] = (k->w[3 + i] & o->keep[i]) | o->value[i];
	q->choice = o->choice, q->alias = q->t;

	// The source that it leaves with is the guest's side of its replies, if those come inbound.
	bool straight = !!q->inbound == !!(q->choice & HAIRPIN);
	__u16 from = w[4] >> 48, to = w[4] >> 32;

	q->alias.guest[0] = straight ? w[0] : w[2], q->alias.guest[1] = straight ? w[1] : w[3];
	q->alias.remote[0] = straight ? w[2] : w[0], q->alias.remote[1] = straight ? w[3] : w[1];
	for (int i = 0; i < PROBES; i++) {
		if (q->choice & OWN_PORT)
			from = draw_port(b);
		q->alias.guest_port = straight ? from : to, q->alias.remote_port = straight ? to : from;
		// As in take_up, the element may have become another's.
		if (*(volatile __u64 *)&b->id != id)
			break;
		int result = bind(q, spare);
		if (result != TAKEN || !(q->choice & OWN_PORT))
			return result;
	}
	return TAKEN;
}
