// Ports' meters, as in package police. They take no lock: whoever moves a bucket's time on fills it.

#define BURST_US 250000
#define FILL_EVERY_US 50
#define LONGEST_US 4000000 // that a bucket is filled for, so that no rate overflows it

struct meter {
	__u64 passed, dropped; // bytes
	__s64 rate;            // bits a second
	__s64 tokens;          // millionths of a bit
	__s64 filled;          // in microseconds
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 13);
	__type(key, __u32);
	__type(value, struct meter);
} weft_meters SEC(".maps");

__noinline int take(__u32 id, __u64 bytes)
{
	struct meter *m = bpf_map_lookup_elem(&weft_meters, &id);
	struct host *host = only(&weft_host);
	if (!m || !host)
		return false;
	__s64 now = (bpf_ktime_get_ns() + host->ahead) / 1000, last = m->filled, waited = now - last;

	if (waited >= FILL_EVERY_US && __sync_val_compare_and_swap(&m->filled, last, now) == last) {
		__s64 gain = m->rate * (waited < LONGEST_US ? waited : LONGEST_US), room = m->rate * BURST_US - m->tokens;

		ADD(m->tokens, gain < room ? gain : room);
	}
	if (m->tokens <= 0) {
		ADD(m->dropped, bytes);
		return false;
	}
	ADD(m->tokens, -(__s64)bytes * 8 * 1000000);
	ADD(m->passed, bytes);
	return true;
}
