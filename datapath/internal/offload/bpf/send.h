// Changes a packet as its flows have said, and sends it.

#define ADJ_ROOM_DECAP_L3_IPV4 (1ULL << 7) // since Linux 6.3
#define ADJ_ROOM_DECAP_L3_IPV6 (1ULL << 8)
#define IP_DF 0x4000
#define MSS_OPTION 0x0204 // its kind and length

static __always_inline __u16 ip_checksum(const struct iphdr *ip)
{
	const __u32 *w = (const void *)ip;
	__u64 sum = (__u64)w[0] + w[1] + w[2] + w[3] + w[4];

	sum = (sum >> 16) + (sum & 0xffff);
	sum = (sum >> 16) + (sum & 0xffff);
	return ~(sum + (sum >> 16));
}

static __always_inline __u32 wire_len(const struct __sk_buff *skb, const struct journey *j)
{
	__u32 len = skb->len - j->at;

	return skb->gso_size ? len + (len - j->p.header_len - 1) / skb->gso_size * j->p.header_len : len;
}

// can_send reports whether the program can send the packet as an action says.
__noinline int can_send(struct __sk_buff *skb, struct journey *j, struct action *action)
{
	if (!j || !action)
		return false;
	const struct packet *p = &j->p;
	__u32 at = j->at, len = skb->len - at, nest = j->extra.nest;
	bool encap = action->kind == ACTION_TUNNEL;

	if ((skb->gso_size ? p->header_len + skb->gso_size : len) + nest > action->max_frame)
		return false;
	// Only TCP is left for the underlay to segment, and only within one tunnel. Over a
	// virtual underlay, the receiver could not tell where a guest's UDP datagrams end.
	if (skb->gso_size && (at || encap || nest) && (PROTO(&p->key) != IPPROTO_TCP || !p->exact || (encap && nest)))
		return false;
	// From tunnel to tunnel, the new headers go over the old. A checksum in those may be
	// one that the next device is still to finish, and it would then write a wrong one.
	if (at)
		return !nest && (!encap || (j->tunnelled && at == OVERHEAD && !j->summed));
	return !(encap || nest) || len + nest + sizeof(struct tunnel) <= 0xffff;
}

// make_room fails for a packet that is in a guest's own tunnel, and is to go into another. It then changes nothing.
static __always_inline bool make_room(struct __sk_buff *skb, const struct journey *j)
{
	bool encap = j->action.kind == ACTION_TUNNEL;
	__u64 flags = BPF_F_ADJ_ROOM_FIXED_GSO, nest = j->extra.nest & 0x7f;

	if (j->at && !encap) {
		if (j->p.ipv6 != (skb->protocol == bpf_htons(ETH_P_IPV6)))
			flags |= j->p.ipv6 ? ADJ_ROOM_DECAP_L3_IPV6 : ADJ_ROOM_DECAP_L3_IPV4;
		return !bpf_skb_adjust_room(skb, -(__s32)j->at, BPF_ADJ_ROOM_MAC, flags);
	}
	if (j->at || !(encap || nest))
		return true;
	// To the kernel, a tunnel within the host's is part of a long Ethernet header.
	flags |= BPF_F_ADJ_ROOM_ENCAP_L4_UDP | BPF_F_ADJ_ROOM_ENCAP_L2_ETH | BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN + (encap ? nest : 0));
	flags |= encap || nest == OVERHEAD ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
	return !bpf_skb_adjust_room(skb, nest + (encap ? OVERHEAD : 0), BPF_ADJ_ROOM_MAC, flags);
}

// store_nest writes a layer's tunnel, as Packet.encap does.
__noinline int store_nest(struct __sk_buff *skb, __u32 at, struct key *k)
{
	if (!k || !store_ethernet(skb, at, k))
		return false;
	__u32 l3 = at + ETH_HLEN, l4;
	long failed;

	if (ETH_TYPE(k) == ETH_P_IP) {
		struct iphdr ip = {
			.version = 4,
			.ihl = 5,
			.tos = TOS(k),
			.tot_len = bpf_htons(skb->len - l3),
			.frag_off = bpf_htons(IP_DF),
			.ttl = TTL(k),
			.protocol = IPPROTO_UDP,
			.saddr = bpf_htonl((__u32)k->w[4]),
			.daddr = bpf_htonl((__u32)k->w[6]),
		};

		ip.check = ip_checksum(&ip);
		failed = bpf_skb_store_bytes(skb, l3, &ip, sizeof(ip), 0);
		l4 = l3 + sizeof(ip);
	} else {
		__be64 ip[5];

		l4 = l3 + sizeof(ip);
		ip[0] = bpf_cpu_to_be64(6ULL << 60 | (__u64)TOS(k) << 52 | (__u64)(__u16)(skb->len - l4) << 16 | IPPROTO_UDP << 8 | TTL(k));
		for (int i = 1; i < 5; i++)
			ip[i] = bpf_cpu_to_be64(k->w[2 + i]);
		failed = bpf_skb_store_bytes(skb, l3, ip, sizeof(ip), 0);
	}
	__be32 udp[] = { bpf_htonl(PORTS(k)), bpf_htonl((skb->len - l4) << 16), bpf_htonl(VXLAN_HAS_VNI << 24), bpf_htonl(VNI(k) << 8) };

	return !failed && !bpf_skb_store_bytes(skb, l4, udp, sizeof(udp), 0);
}

// announced returns the MSS of a SYN in the frame at an offset: 0 without options, and -1 if they begin with another.
static __always_inline int announced(struct __sk_buff *skb, const struct packet *p, __u32 at, __u32 *where)
{
	__u32 options = ETH_HLEN + (p->ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr)) + 20;
	__be16 option[2];

	if (PROTO(&p->key) != IPPROTO_TCP || !(TCP_FLAGS(&p->key) & SYN) || p->header_len == options)
		return 0;
	*where = at + options + 2;
	if (bpf_skb_load_bytes(skb, at + options, option, sizeof(option)) || option[0] != bpf_htons(MSS_OPTION))
		return -1;
	return bpf_ntohs(option[1]);
}

// edit rewrites the frame at an offset.
__noinline int edit(struct __sk_buff *skb, struct journey *j, __u32 at)
{
	if (!j)
		return false;
	const struct key *key = j->extra.nest ? &j->inner : &j->key;
	__u32 where = 0;
	int mss = j->extra.mss ? announced(skb, &j->p, at, &where) : 0;

	if (mss > (int)j->extra.mss) {
		__be16 most = bpf_htons(j->extra.mss);

		if (bpf_l4_csum_replace(skb, where - 6, bpf_htons(mss), most, sizeof(most)) || bpf_skb_store_bytes(skb, where, &most, sizeof(most), 0))
			return false;
	}
	return (!j->rewritten || rewrite(skb, at + ETH_HLEN, &j->p, key)) && store_ethernet(skb, at, key);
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
		return lose(LOSS_SEND_FAILED);
	// The kernel routes the packet, and writes the outer Ethernet header. But first it
	// drops, uncounted, any whose old one has a group address, as a guest's broadcast does.
	__u8 unicast = 0;
	if (bpf_skb_store_bytes(skb, 0, &unicast, sizeof(unicast), 0))
		return lose(LOSS_SEND_FAILED);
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

// send comes after make_room.
__noinline int send(struct __sk_buff *skb, struct journey *j)
{
	if (!j)
		return TC_ACT_SHOT;
	bool encap = j->action.kind == ACTION_TUNNEL;
	__u32 frame = encap ? OVERHEAD : 0, nest = j->extra.nest;

	if ((j->at || encap || nest || j->rewritten || j->extra.mss) && !edit(skb, j, frame + nest))
		return lose(LOSS_SEND_FAILED);
	if (nest && !store_nest(skb, frame, &j->key))
		return lose(LOSS_SEND_FAILED);
	if (encap)
		return to_tunnel(skb, &j->action, entropy(&j->p.key));
	watch(j->action.ifindex, &j->p, &j->key);
	return to_port(skb, &j->action, &j->key);
}
