# Settings for o2o-controller. All are optional; docs/controller.md lists the rest.
topology: http://127.0.0.1:9090
nat: true
max_detour: 2.5
idle: 45s

# Uplinks in Mbit/s. Only their ratios count.
default_capacity: 10
gateways:
  - address: 10.0.0.5
    capacity: 10
  - address: 10.0.0.6
    capacity: 37.5

# What links carry, for moving flows off congestion. Radios that report a bit rate need no entry.
link_capacity: 20mbit
links:
  - {a: 10.0.0.1, b: 10.0.0.2, capacity: 6mbit}
  - {a: 10.0.0.2, b: 10.0.0.5, capacity: 100mbit, cable: true}
