!> Transforms of members, on plain arrays for f2py. In each, `states` may be `source` itself.
module transform_api
    use, intrinsic :: iso_c_binding, only: c_associated, c_double, c_int64_t, c_loc
    use pyda_base, only: wp
    implicit none (type, external)
    private
    public :: dense, factored, rotated

contains

    subroutine dense(n, k, times, source, states, weights, totals, guarded, threads, status)
        use pyda_transform, only: apply_transform
        !f2py threadsafe
        !f2py intent(hide) n, k, times
        integer(c_int64_t), intent(in) :: n, k, times
        real(wp), target, intent(in) :: source(n, k, times)
        real(wp), target, intent(inout) :: states(n, k, times)
        real(c_double), intent(in) :: weights(k, k), totals(k)
        logical, intent(in) :: guarded
        integer, intent(in) :: threads
        integer, intent(out) :: status

        if (c_associated(c_loc(source), c_loc(states))) then
            call apply_transform(weights, guarded, threads, states, status, totals=totals)
        else
            call apply_transform(weights, guarded, threads, states, status, source, totals=totals)
        end if
    end subroutine dense

    subroutine factored(n, k, times, r, source, states, basis, factors, guarded, threads, status)
        use pyda_transform, only: apply_transform
        !f2py threadsafe
        !f2py intent(hide) n, k, times, r
        integer(c_int64_t), intent(in) :: n, k, times, r
        real(wp), target, intent(in) :: source(n, k, times)
        real(wp), target, intent(inout) :: states(n, k, times)
        real(c_double), intent(in) :: basis(k, r), factors(k, r)
        logical, intent(in) :: guarded
        integer, intent(in) :: threads
        integer, intent(out) :: status

        if (c_associated(c_loc(source), c_loc(states))) then
            call apply_transform(basis, guarded, threads, states, status, coefficients=factors)
        else
            call apply_transform(basis, guarded, threads, states, status, source, factors)
        end if
    end subroutine factored

    subroutine rotated(k, draws, weights, noise, matrix, status)
        use pyda_rotation, only: rotate
        !f2py threadsafe
        !f2py intent(hide) k, draws
        integer(c_int64_t), intent(in) :: k, draws
        real(c_double), intent(in) :: weights(k, k), noise(draws)
        real(c_double), intent(out) :: matrix(k, k)
        integer, intent(out) :: status

        matrix = weights
        call rotate(noise, matrix, status)
    end subroutine rotated

end module transform_api
