// Zeroed address space, of which only the pages that are written to take memory.
#pragma once

#include <cstddef>

#ifdef _WIN32
// windows.h would also define hundreds of macros with common names.
extern "C" __declspec(dllimport) void* VirtualAlloc(void*, size_t, unsigned long, unsigned long);
extern "C" __declspec(dllimport) int VirtualFree(void*, size_t, unsigned long);
#else
#include <sys/mman.h>
#endif

namespace csc {

// Both map_pages return null if there is no room.
#ifdef _WIN32
constexpr unsigned long COMMIT_AND_RESERVE = 0x3000, READ_AND_WRITE = 0x04, RELEASE = 0x8000;

inline void* map_pages(size_t bytes) {
    return VirtualAlloc(nullptr, bytes, COMMIT_AND_RESERVE, READ_AND_WRITE);
}

inline void unmap_pages(void* memory, size_t) { VirtualFree(memory, 0, RELEASE); }
#else
inline void* map_pages(size_t bytes) {
    const int flags = MAP_PRIVATE | MAP_ANON | MAP_NORESERVE;
    void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (memory == MAP_FAILED) return nullptr;
#ifdef MADV_NOHUGEPAGE
    madvise(memory, bytes, MADV_NOHUGEPAGE);
#endif
    return memory;
}

inline void unmap_pages(void* memory, size_t bytes) { munmap(memory, bytes); }
#endif

}  // namespace csc
