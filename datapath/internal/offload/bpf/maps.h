// The flows that the agent installs, and a packet's way through them.

#define MAX_MASKS 16
#define MAX_FLOWS 14 // of one packet: its first, one for each stage, and one more where it is bound
#define MAX_METERS 4 // of one packet

// A source is a port's ifindex, a sender's address << 32 | a label, or a choice << 32 | a stage | a state.
struct source {
	__u32 miss_ifindex; // a port's TAP to the Go switch
	__u32 mask_count;
	struct key masks[MAX_MASKS]; // with the mask's id in place of in_port
};

struct flow_key {
	__u64 source;
	struct key masked;
};

enum action_kind { ACTION_DROP, ACTION_PORT, ACTION_PEER, ACTION_TUNNEL, ACTION_STAGE, ACTION_BIND };

enum stage_step { STEP_TRACK, STEP_ONWARD, STEP_OWN_PORT };

struct action {
	enum action_kind kind;
	__u32 ifindex;
	__u32 max_frame;
	__be32 host;
	__u32 label;  // or the stage: 1 << 31 | zone << 4 | inbound << 3
	__u32 tunnel; // of the stage, which is added to the choice
	__u64 guest_mac; // for ACTION_PEER
	__u8 step;
	bool passes; // its source is a stage, which lets the packet through in a connection
	bool rewrites, quoted;
	bool extra; // any of what follows is set
	bool encaps, decaps; // after the rewrite
	__u8 zero;
	__u32 mss;
	__u32 binder, zero2; // for ACTION_BIND, which has the stage that it is at
	__u32 meters[2];
	// Mirrors, as keys of weft_copies: of the frame as its guest has sent it, and as its guest gets it.
	__u32 copy_before, copy_after;
};

struct flow {
	__u64 source; // first, for the check in take_up
	struct action action;
	struct key set_mask, set_value;
	__u64 packets, bytes;
	struct key outer; // if it encapsulates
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

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 10);
	__type(key, __u32);
	__type(value, struct action);
} weft_copies SEC(".maps");

struct tunnel {
	struct iphdr ip;
	struct udphdr udp;
	__be32 flags, vni;
};

// What VXLAN adds to a frame.
#define OVERHEAD (ETH_HLEN + sizeof(struct tunnel))

// A journey is a packet on its way through flows. It is too large for the stack. Its steps
// are global functions, which the verifier checks once each, and not for every way to them.
struct journey {
	struct packet p;
	struct key key;       // as rewritten so far
	struct key inner;     // while that is a layer's tunnel's
	struct action action; // of the last flow
	struct query query;   // at the last stage
	__u64 source;         // of the next flow
	__u32 at;             // where the frame starts: after the host's tunnel, and those that layers have taken off
	bool tunnelled;       // it came through the host's
	bool summed;          // whose UDP header has a checksum
	bool rewritten, quoted;
	// What only some layers add.
	struct {
		__u32 nest; // the size of a layer's tunnel
		__u32 mss, copy_before, copy_after, meter_count;
	} extra;
	__u32 meters[MAX_METERS];
	struct connection spare;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct journey);
} weft_journeys SEC(".maps");
