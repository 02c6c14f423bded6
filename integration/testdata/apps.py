"""os-ken applications that know nothing of o2o. The variable APP chooses one.

While the file that BROKEN names exists, those that can break do.
"""

import os

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser

APP = os.environ["APP"]


def broken():
    return os.path.exists(os.environ.get("BROKEN", ""))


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
        if APP == "tables" and broken():  # each table drops what it has no rule for
            for table in range(3):
                add(switch, 0, [], table)
            for table in range(2):
                add(switch, 100, [parser.OFPInstructionGotoTable(table + 1)], table, eth_type=0x0800)
            add(switch, 100, [output(ofp.OFPP_NORMAL)], 2)
        elif APP == "extension" and broken():
            add(switch, 0, [])
            resubmit = parser.NXActionResubmitTable(table_id=1)
            add(switch, 100, [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [resubmit])], eth_type=0x0800)
        elif APP == "slave" and broken():
            switch.send_msg(parser.OFPRoleRequest(switch, ofp.OFPCR_ROLE_SLAVE, 0))
        else:
            add(switch, 0, [output(ofp.OFPP_CONTROLLER)])

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event):
        """Otherwise each is a learning switch."""
        if APP == "raises" and broken():
            raise KeyError("a fault in the handler")
        while APP == "blocks" and broken():
            hub.sleep(0.05)
        packet, switch = event.msg, event.msg.datapath
        dst, src, came_by = bytes(packet.data[:6]), bytes(packet.data[6:12]), packet.match["in_port"]
        self.ports[switch.id, src] = came_by
        port = self.ports.get((switch.id, dst), ofp.OFPP_FLOOD)
        if port != ofp.OFPP_FLOOD:
            add(switch, 1, [output(port)], in_port=came_by, eth_src=src.hex(":"), eth_dst=dst.hex(":"))
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, came_by, [parser.OFPActionOutput(port)], packet.data))
