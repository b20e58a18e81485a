// Multi-Ring Paxos (Marandi, Primi and Pedone) and Ridge (Bezerra, Cason and Pedone), on one Paxos core.
export { RingMember } from './ring-member.js';
