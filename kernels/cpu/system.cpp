// What the kernels need from the operating system.
#include <sys/mman.h>

#include <system_error>
#include <thread>

#include "call.h"

void advise_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#if defined(MADV_HUGEPAGE)
    constexpr uintptr_t PAGE = 4096;
    const uintptr_t skip = -uintptr_t(data) % PAGE;
    if (bytes >= 4 << 20) madvise(static_cast<char*>(data) + skip, (bytes - skip) / PAGE * PAGE, MADV_HUGEPAGE);
#endif
}

void run_on_threads(i64 threads, void* body, void (*run)(void*)) {
    std::vector<std::thread> others;
    others.reserve(threads);
    try {
        while (i64(others.size()) + 1 < threads) others.emplace_back(run, body);
    } catch (const std::system_error&) {
        // Tasks go to whichever thread is free, so those that did start do them all.
    }
    run(body);
    for (std::thread& other : others) other.join();
}
