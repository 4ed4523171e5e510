// Each of these must be refused at compile time, with a message that says why.
#include <left_rs.hpp>

void misuse([[maybe_unused]] left_rs::Updater<long> &updater) {
#ifdef STATE_OWNS_MEMORY
    (void)left_rs::GlobalResource<std::string>::create("text");
#endif
#ifdef BODY_TAKES_A_COPY
    (void)updater.update_untested([](long state) { state++; });
#endif
#ifdef BODY_FILLS_A_COPY
    (void)updater.replace([](long, long after) { after++; }, [](long, long) { return true; });
#endif
#ifdef BODY_CANNOT_DECLINE
    (void)updater.try_update([](long &state) { return ++state; }, [](long, long) { return true; });
#endif
}
