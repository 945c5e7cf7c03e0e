# Builds the sensor from the .proto files alone. On Debian it needs:
#   apt install g++ make pkgconf libgrpc++-dev libprotobuf-dev protobuf-compiler-grpc
PROTOS ?= ../../protos
BUILD ?= build
CXXFLAGS ?= -O2

SOURCES := $(PROTOS)/dwell_api/v1/array.proto $(PROTOS)/dwell_api/v1/sensor.proto
STUBS := $(addprefix $(BUILD)/dwell_api/v1/,array.pb.cc sensor.pb.cc sensor.grpc.pb.cc)
COMPILE := $(CXX) -std=c++17 $(CXXFLAGS) -isystem $(BUILD) $(shell pkg-config --cflags grpc++ protobuf)

$(BUILD)/sensor: $(BUILD)/sensor.o $(STUBS:.cc=.o)
	@$(CXX) $(LDFLAGS) -o $@ $^ -lgrpc++_reflection $(shell pkg-config --libs grpc++ protobuf) -pthread

$(BUILD)/sensor.o: sensor.cc arrays.h radar.h $(STUBS)
	$(COMPILE) -Wall -Wextra -c $< -o $@

%.pb.o: %.pb.cc
	$(COMPILE) -c $< -o $@

$(STUBS) &: $(SOURCES)
	mkdir -p $(BUILD)
	protoc -I $(PROTOS) --cpp_out=$(BUILD) --grpc_out=$(BUILD) \
		--plugin=protoc-gen-grpc="$$(command -v grpc_cpp_plugin)" $(SOURCES)
