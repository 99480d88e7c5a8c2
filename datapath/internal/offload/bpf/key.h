// Between a frame and the first words of a flow.Key, in both directions.

#define KEY_WORDS 8

// w[0]  in_port:32  eth_type:16  vlan:16
// w[1]  eth_dst:48  ttl:8  tos:8
// w[2]  eth_src:48  proto:8  frag:8
// w[3], w[4]  source address; IPv4 in the low bits
// w[5], w[6]  destination address
// w[7]  src_port:16  dst_port:16  tcp_flags:16  icmp_type:8  icmp_code:8; for VXLAN, a flag and the VNI last
struct key {
	__u64 w[KEY_WORDS];
};

#define ETH_TYPE(k) ((__u16)((k)->w[0] >> 16))
#define ETH_DST(k) ((k)->w[1] >> 16)
#define ETH_SRC(k) ((k)->w[2] >> 16)
#define TTL(k) ((__u8)((k)->w[1] >> 8))
#define TOS(k) ((__u8)(k)->w[1])
#define PROTO(k) ((__u8)((k)->w[2] >> 8))
#define FRAG(k) ((__u8)(k)->w[2])
#define PORTS(k) ((__u32)((k)->w[7] >> 32))

#define TCP_FLAGS(k) ((__u8)((k)->w[7] >> 16))
#define ICMP_TYPE(k) ((__u8)((k)->w[7] >> 8))
#define VNI(k) ((__u32)(k)->w[7] & 0xffffff)
#define CONGESTED(k) ((TOS(k) & 3) == 3)

#define VXLAN_PORT 4789
#define VXLAN_HAS_VNI 0x08
#define VNI_FLAG (1 << 24)
#define FRAG_ANY 1
#define FRAG_LATER 2
#define IP_MF 0x2000
#define IP_OFFSET 0x1fff
#define ND_FIRST 133
#define ND_LAST 137

enum { FIN = 0x01, SYN = 0x02, RST = 0x04, ACK = 0x10 };

struct packet {
	struct key key;
	__u32 header_len; // to the end of the TCP or UDP header
	__u32 seq, ack, length; // of TCP; for ICMP, seq is the header's second word
	bool ipv6;
	bool exact; // the IP packet ends where the frame does
};

// An Ethernet header, placed so that it can be read as two words.
struct ethernet {
	__be64 dst_and_src; // dst:48  src:16
	__be32 src;
	__be16 type;
};

// parse accepts what nearly all traffic is: untagged, well-formed IPv4 without
// options, or IPv6 without extension headers, carrying TCP, UDP or ICMP other
// than neighbour discovery.
static __always_inline bool parse(struct __sk_buff *skb, __u32 at, struct packet *p)
{
	struct ethernet eth;
	__u64 *w = p->key.w;
	__u32 l4, l4_len;
	__u8 proto, frag = 0, ttl, tos;

	if (skb->vlan_present || bpf_skb_load_bytes(skb, at, &eth, ETH_HLEN))
		return false;
	p->ipv6 = eth.type == bpf_htons(ETH_P_IPV6);
	if (eth.type == bpf_htons(ETH_P_IP)) {
		struct iphdr ip;

		if (bpf_skb_load_bytes(skb, at + ETH_HLEN, &ip, sizeof(ip)) || ip.version != 4 || ip.ihl != 5 ||
		    bpf_ntohs(ip.tot_len) < sizeof(ip) || (ip.frag_off & bpf_htons(IP_OFFSET)) == bpf_htons(1))
			return false;
		if (ip.frag_off & bpf_htons(IP_OFFSET))
			frag = FRAG_ANY | FRAG_LATER;
		else if (ip.frag_off & bpf_htons(IP_MF))
			frag = FRAG_ANY;
		l4 = ETH_HLEN + sizeof(ip);
		l4_len = bpf_ntohs(ip.tot_len) - sizeof(ip);
		proto = ip.protocol, ttl = ip.ttl, tos = ip.tos;
		w[3] = w[5] = 0;
		w[4] = bpf_ntohl(ip.saddr);
		w[6] = bpf_ntohl(ip.daddr);
	} else if (p->ipv6) {
		union {
			struct ipv6hdr ip;
			__be64 w[5];
		} h;

		if (bpf_skb_load_bytes(skb, at + ETH_HLEN, &h, sizeof(h)) || h.ip.version != 6)
			return false;
		l4 = ETH_HLEN + sizeof(h);
		l4_len = bpf_ntohs(h.ip.payload_len);
		proto = h.ip.nexthdr, ttl = h.ip.hop_limit, tos = bpf_be64_to_cpu(h.w[0]) >> 52;
		for (int i = 1; i < 5; i++)
			w[2 + i] = bpf_be64_to_cpu(h.w[i]);
	} else {
		return false;
	}
	if (at + l4 + l4_len > skb->len)
		return false;
	p->exact = at + l4 + l4_len == skb->len;
	p->header_len = l4 + sizeof(struct udphdr);

	__u64 macs = bpf_be64_to_cpu(eth.dst_and_src);
	w[0] = ~0ULL << 32 | (__u32)bpf_ntohs(eth.type) << 16; // all ones, to keep the mask's id
	w[1] = (macs & ~0xffffULL) | ttl << 8 | tos;
	w[2] = macs << 48 | (__u64)bpf_ntohl(eth.src) << 16 | proto << 8 | frag;
	w[7] = p->seq = p->ack = p->length = 0;

	bool icmp = proto == (p->ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
	if (proto != IPPROTO_TCP && proto != IPPROTO_UDP && !icmp)
		return false;
	if (frag & FRAG_LATER)
		return true;

	__be32 h[4];
	if (proto == IPPROTO_TCP) {
		if (bpf_skb_load_bytes(skb, at + l4, h, 16))
			return false;
		__u32 flags = bpf_ntohl(h[3]) >> 16, tcp_len = (flags >> 12) * 4;
		if (tcp_len < 20 || tcp_len > l4_len)
			return false;
		p->header_len = l4 + tcp_len;
		p->seq = bpf_ntohl(h[1]), p->ack = bpf_ntohl(h[2]), p->length = l4_len - tcp_len;
		w[7] = (__u64)bpf_ntohl(h[0]) << 32 | (flags & 0xfff) << 16;
		return true;
	}
	if (l4_len < 8 || bpf_skb_load_bytes(skb, at + l4, h, 8))
		return false;
	p->seq = bpf_ntohl(h[1]);
	__u32 first = bpf_ntohl(h[0]);
	w[7] = icmp ? first >> 16 : (__u64)first << 32;
	if (!icmp && (__u16)first == VXLAN_PORT && !frag && l4_len >= 16 + ETH_HLEN) {
		if (bpf_skb_load_bytes(skb, at + l4 + 8, h, 8))
			return false;
		if (bpf_ntohl(h[0]) >> 24 & VXLAN_HAS_VNI)
			w[7] |= VNI_FLAG | bpf_ntohl(h[1]) >> 8;
	}
	return !(icmp && p->ipv6 && first >> 24 >= ND_FIRST && first >> 24 <= ND_LAST);
}

// entropy is packet.Entropy.
static __always_inline __u8 entropy(const struct key *k)
{
	__u64 words[] = { ETH_DST(k), k->w[2] >> 8, k->w[3], k->w[4], k->w[5], k->w[6], FRAG(k) ? 0 : PORTS(k) };
	__u64 h = 0;

	for (int i = 0; i < 7; i++)
		h = (h ^ h >> 32 ^ words[i]) * 0x9e3779b97f4a7c15;
	return h >> 56;
}

static __always_inline bool store_ethernet(struct __sk_buff *skb, __u32 at, const struct key *k)
{
	struct ethernet eth = {
		.dst_and_src = bpf_cpu_to_be64(ETH_DST(k) << 16 | ETH_SRC(k) >> 32),
		.src = bpf_htonl((__u32)ETH_SRC(k)),
		.type = bpf_htons(ETH_TYPE(k)),
	};

	return !bpf_skb_store_bytes(skb, at, &eth, ETH_HLEN, at ? BPF_F_RECOMPUTE_CSUM : 0);
}

// rewrite makes the IP packet at l3 have the fields of new. A device's sum of
// the whole packet (skb->csum) needs telling only of the changes that no
// checksum in the packet cancels out.
static __always_inline bool rewrite(struct __sk_buff *skb, __u32 l3, const struct packet *p, const struct key *new)
{
	const struct key *old = &p->key;
	__be64 from[4], to[4];
	long failed;
	__u32 l4;

	for (int i = 0; i < 4; i++) {
		from[i] = bpf_cpu_to_be64(old->w[3 + i]);
		to[i] = bpf_cpu_to_be64(new->w[3 + i]);
	}
	__u32 pseudo = bpf_csum_diff((void *)from, sizeof(from), (void *)to, sizeof(to), 0);

	if (p->ipv6) {
		__be64 first;

		failed = bpf_skb_load_bytes(skb, l3, &first, sizeof(first));
		first = bpf_cpu_to_be64((bpf_be64_to_cpu(first) & 0xf00fffffffffff00) | (__u64)TOS(new) << 52 | TTL(new));
		failed |= bpf_skb_store_bytes(skb, l3, &first, sizeof(first), BPF_F_RECOMPUTE_CSUM);
		failed |= bpf_skb_store_bytes(skb, l3 + sizeof(first), to, sizeof(to), BPF_F_RECOMPUTE_CSUM);
		l4 = l3 + sizeof(struct ipv6hdr);
	} else {
		struct iphdr was, ip;

		failed = bpf_skb_load_bytes(skb, l3, &was, sizeof(was));
		ip = was;
		ip.tos = TOS(new), ip.ttl = TTL(new);
		ip.saddr = bpf_htonl((__u32)new->w[4]), ip.daddr = bpf_htonl((__u32)new->w[6]);
		__u32 diff = bpf_csum_diff((void *)&was, sizeof(was), (void *)&ip, sizeof(ip), 0);
		failed |= bpf_skb_store_bytes(skb, l3, &ip, sizeof(ip), 0);
		failed |= bpf_l3_csum_replace(skb, l3 + offsetof(struct iphdr, check), 0, diff, 0);
		l4 = l3 + sizeof(ip);
	}
	if (FRAG(old) & FRAG_LATER || PROTO(old) == IPPROTO_ICMP)
		return !failed;

	bool udp = PROTO(old) == IPPROTO_UDP, tcp = PROTO(old) == IPPROTO_TCP;
	__u32 check = l4 + (tcp ? 16 : udp ? 6 : 2);
	__u64 flags = udp ? BPF_F_MARK_MANGLED_0 : 0;

	failed |= bpf_l4_csum_replace(skb, check, 0, pseudo, flags | BPF_F_PSEUDO_HDR);
	if (PORTS(old) != PORTS(new)) {
		__be32 ports = bpf_htonl(PORTS(new));

		failed |= bpf_l4_csum_replace(skb, check, bpf_htonl(PORTS(old)), ports, flags | sizeof(ports));
		failed |= bpf_skb_store_bytes(skb, l4, &ports, sizeof(ports), 0);
	}
	return !failed;
}
