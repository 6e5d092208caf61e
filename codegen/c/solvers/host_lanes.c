/* The widest packs of numbers that this processor has. */

#if defined __GNUC__ && defined __AVX512F__
#define FO_LANES 8
#elif defined __GNUC__ && defined __AVX__
#define FO_LANES 4
#elif defined __GNUC__
#define FO_LANES 2
#endif
