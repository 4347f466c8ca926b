!> Proper orthogonal decomposition, on plain arrays for f2py. The spectrum tells the caller how many
!> modes to make room for.
module pod_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    implicit none (type, external)
    private
    public :: spectrum, expand

contains

    subroutine spectrum(n, k, p, snapshots, sigma, v, energy, threads, factor, kept, status)
        use pyda_pod, only: pod_spectrum
        !f2py threadsafe
        !f2py intent(hide) n, k, p
        integer(c_int64_t), intent(in) :: n, k, p
        real(c_double), intent(in) :: snapshots(n, k), energy
        real(c_double), intent(inout) :: sigma(p), v(p, p)
        integer, intent(in) :: threads
        real(c_double), intent(out) :: factor
        integer, intent(out) :: kept, status

        call pod_spectrum(snapshots, energy, threads, factor, sigma, v, kept, status)
    end subroutine spectrum

    subroutine expand(n, k, r, snapshots, sigma, v, modes, factor, threads, status)
        use pyda_pod, only: pod_modes
        !f2py threadsafe
        !f2py intent(hide) n, k, r
        integer(c_int64_t), intent(in) :: n, k, r
        real(c_double), intent(in) :: snapshots(n, k), sigma(r), v(k, r), factor
        real(c_double), intent(inout) :: modes(n, r)
        integer, intent(in) :: threads
        integer, intent(out) :: status

        call pod_modes(snapshots, factor, sigma, v, threads, modes, status)
    end subroutine expand

end module pod_api
