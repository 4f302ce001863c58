# The tests add this to docker-compose.yml. Their applications end before Java's optimising compiler pays, and they
# may share the machine with other work, so a service gets longer to start.

x-quick: &quick
  environment:
    JAVA_TOOL_OPTIONS: -XX:TieredStopAtLevel=1 -XX:+UseSerialGC

x-patient: &patient
  healthcheck:
    start_period: 5m

services:
  master:
    <<: [*quick, *patient]
  worker:
    <<: [*quick, *patient]
  notebook:
    <<: [*quick, *patient]
  submit:
    <<: *quick
