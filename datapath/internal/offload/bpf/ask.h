// The Go path's way to the state that it shares with the programs.

enum operation {
	OPERATION_LOOK,
	OPERATION_PASS,
	OPERATION_BIND,
	OPERATION_LIMIT,
	OPERATION_SWEEP,
	OPERATION_TAKE,
	OPERATION_RATE,
	OPERATION_OBSERVE,
};

struct request {
	struct query query;
	enum operation operation;
	__u32 id;     // of a zone, a meter or an interface
	__u64 amount; // a limit, bytes or a rate
	struct sign sign;
};

static long sweep(void *table, struct tuple *t, struct connection *c, __s64 *now)
{
	struct zone *z = bpf_map_lookup_elem(&weft_zones, &t->zone);
	struct host *host = only(&weft_host);

	if (host && !(c->bits & ALIAS) && (!z || expired(c, t->proto, *now)))
		discard(table, t, c, z, host);
	return 0;
}

// weft_ask runs as a system call, so a long sweep holds up no packet.
SEC("syscall")
int weft_ask(struct request *request)
{
	struct query q = request->query;
	struct connection spare = {};
	struct sign sign = request->sign;
	void *table = only(&weft_tables);
	struct host *host = only(&weft_host);
	__u32 id = request->id;
	struct meter *m;
	struct zone *z;
	__s64 now;
	int state;

	switch (request->operation) {
	case OPERATION_LOOK:
		state = look(&q) & ~SETTLED;
		request->query = q;
		return state;
	case OPERATION_PASS:
		return pass(&q, &spare);
	case OPERATION_BIND:
		return bind(&q, &spare);
	case OPERATION_LIMIT:
		if ((z = bpf_map_lookup_elem(&weft_zones, &id)))
			z->limit = request->amount;
		break;
	case OPERATION_SWEEP:
		if (table && host && host->total) {
			now = bpf_ktime_get_ns() + host->ahead;
			bpf_for_each_map_elem(table, sweep, &now, 0);
		}
		break;
	case OPERATION_TAKE:
		return take(id, request->amount);
	case OPERATION_RATE:
		if ((m = bpf_map_lookup_elem(&weft_meters, &id)))
			m->rate = request->amount;
		break;
	case OPERATION_OBSERVE:
		return observe(id, &sign);
	}
	return 0;
}
