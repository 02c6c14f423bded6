"""Send all traffic for one prefix to one neighbour, on one router.

    ROUTER=10.0.0.1 PREFIX=192.168.4.0/24 NEIGHBOUR=10.0.0.3 osken-manager steer.py
"""

import os
from ipaddress import IPv4Address, IPv4Network

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, set_ev_cls
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

ROUTER = IPv4Address(os.environ["ROUTER"])
PREFIX = IPv4Network(os.environ["PREFIX"])
NEIGHBOUR = IPv4Address(os.environ["NEIGHBOUR"])


class Steer(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    # Runs on every connection, so the rule comes back after an emergency.
    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event):
        switch = event.msg.datapath
        if IPv4Address(event.msg.datapath_id & 0xFFFFFFFF) != ROUTER:
            return  # a router with no rules forwards as OLSR would
        match = parser.OFPMatch(eth_type=0x0800, ipv4_dst=str(PREFIX))
        to_neighbour = parser.OFPActionGroup(int(NEIGHBOUR))
        apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [to_neighbour])
        switch.send_msg(parser.OFPFlowMod(switch, match=match, instructions=[apply]))
