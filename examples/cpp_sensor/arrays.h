// Plain arrays to chunks and back: all of array.proto that a simple sensor needs.
#pragma once

#include <grpcpp/grpcpp.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <string>
#include <vector>

#include "dwell_api/v1/array.pb.h"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "swap the bytes of each element here");

namespace api = dwell_api::v1;

constexpr size_t kMaxChunkBytes = 1 << 20;

// Writes an array to a stream of messages that have a `chunk` field.
template <typename Message, typename Stream, typename Element>
void WriteArray(Stream* stream, const std::string& name, api::ElementType type, uint32_t rows,
                uint32_t columns, const std::vector<Element>& values) {
  const size_t step = kMaxChunkBytes / sizeof(Element);
  for (size_t offset = 0; offset < values.size(); offset += step) {
    const size_t count = std::min(step, values.size() - offset);
    Message message;
    api::ArrayChunk* chunk = message.mutable_chunk();
    chunk->set_name(name);
    chunk->set_type(type);
    chunk->add_shape(rows);
    chunk->add_shape(columns);
    chunk->set_offset(offset);
    chunk->set_count(count);
    chunk->set_data(reinterpret_cast<const char*>(&values[offset]), count * sizeof(Element));
    if (!stream->Write(message)) return;
  }
}

// Reads the rest of a stream, which must be one whole plain array of counts.
template <typename Message, typename Stream>
grpc::Status ReadCounts(Stream* stream, const std::string& name, uint32_t rows, uint32_t columns,
                        std::vector<uint32_t>* counts) {
  counts->assign(size_t{rows} * columns, 0);
  size_t filled = 0;
  for (Message message; stream->Read(&message);) {
    const api::ArrayChunk& chunk = message.chunk();
    const std::string& data = chunk.data();
    if (chunk.name() != name || chunk.type() != api::ELEMENT_TYPE_UINT32 ||
        !chunk.bitmap().empty() || chunk.shape_size() != 2 || chunk.shape(0) != rows ||
        chunk.shape(1) != columns)
      return {grpc::INVALID_ARGUMENT, "send " + name + " as dense UINT32 with the grid's shape"};
    if (chunk.offset() != filled || chunk.count() == 0 || chunk.count() > counts->size() - filled ||
        data.size() != chunk.count() * sizeof(uint32_t) || data.size() > kMaxChunkBytes)
      return {grpc::INVALID_ARGUMENT, "send each cell once, in order, in chunks of at most 1 MiB"};
    std::memcpy(&(*counts)[filled], data.data(), data.size());
    filled += chunk.count();
  }
  if (filled != counts->size()) return {grpc::INVALID_ARGUMENT, "send the whole of " + name};
  return grpc::Status::OK;
}
