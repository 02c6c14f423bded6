"""A learning switch for os-ken that knows nothing of o2o, and can be broken in several ways.

It is broken for a router while the folder FAULTS has a file with the name ADDRESS-FAULT.
"""

import os
from ipaddress import IPv4Address

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


def has(switch, fault):
    return os.path.exists(f"{os.environ['FAULTS']}/{IPv4Address(switch.id & 0xFFFFFFFF)}-{fault}")


def output(port):
    return parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [parser.OFPActionOutput(port)])


def add(switch, priority, instructions, table=0, **match):
    switch.send_msg(
        parser.OFPFlowMod(switch, table_id=table, priority=priority, match=parser.OFPMatch(**match), instructions=instructions)
    )


class App(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]
    ports = {}  # by datapath and MAC

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def connected(self, event):
        switch = event.msg.datapath
        switch.id = event.msg.datapath_id
        if has(switch, "tables"):  # each table drops what it has no rule for
            for table in range(3):
                add(switch, 0, [], table)
            for table in range(2):
                add(switch, 100, [parser.OFPInstructionGotoTable(table + 1)], table, eth_type=0x0800)
            add(switch, 100, [output(ofp.OFPP_NORMAL)], 2)
        elif has(switch, "extension"):
            add(switch, 0, [])
            resubmit = parser.NXActionResubmitTable(table_id=1)
            add(switch, 100, [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [resubmit])], eth_type=0x0800)
        elif has(switch, "slave"):
            switch.send_msg(parser.OFPRoleRequest(switch, ofp.OFPCR_ROLE_SLAVE, 0))
        else:
            add(switch, 0, [output(ofp.OFPP_CONTROLLER)])

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        packet, switch = event.msg, event.msg.datapath
        if has(switch, "raises"):
            raise KeyError("a fault in the handler")
        while has(switch, "blocks"):
            hub.sleep(0.05)
        dst, src, came_by = bytes(packet.data[:6]), bytes(packet.data[6:12]), packet.match["in_port"]
        self.ports[switch.id, src] = came_by
        port = self.ports.get((switch.id, dst), ofp.OFPP_FLOOD)
        if port != ofp.OFPP_FLOOD:
            add(switch, 1, [output(port)], in_port=came_by, eth_src=src.hex(":"), eth_dst=dst.hex(":"))
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, came_by, [parser.OFPActionOutput(port)], packet.data))
